# docs/operations/monitoring.md explains each metric, and docs/operations/outages.md each outage.
groups:
  - name: tallygate
    rules:
      - alert: TallygateNoAggregator
        expr: absent(tallygate_aggregator_partitions > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No aggregator owns a partition, so nothing is billed and no decision is made.
      - alert: TallygatePipelineBehind
        expr: tallygate_aggregator_lag_seconds > 30
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An aggregator is behind the log, so limits are enforced late.
      - alert: TallygatePartitionHeld
        expr: tallygate_aggregator_held_partitions > 0
        labels: {severity: critical}
        annotations:
          summary: A partition waits at a record that cannot be folded. The aggregator's log names the command that sets it aside.
      - alert: TallygateClickHouseFailing
        expr: rate(tallygate_aggregator_flush_failures_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Writes to ClickHouse fail. Decisions will stop when the backlog is full.
      - alert: TallygateFeedFailing
        expr: rate(tallygate_aggregator_feed_failures_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: An aggregator cannot publish decisions to NATS.
      - alert: TallygateCacheStale
        expr: tallygate_node_cache_age_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A node decides from old state, or has none.
      - alert: TallygateSpoolBacklog
        expr: tallygate_node_spool_bytes > 16 * 2^20
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Kafka is not taking the records of a node, which keeps them on disk.
      - alert: TallygateSpoolFull
        expr: increase(tallygate_node_spool_refused_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A node refuses usage because its spool is full.
      - alert: TallygateClockWrong
        expr: abs(tallygate_node_clock_ahead_seconds) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The clock of a node is wrong. The node goes by the pipeline's time, but the times that its callers give may be off.
      - alert: TallygateKeysFileBroken
        expr: tallygate_node_keys_file_broken > 0
        labels: {severity: warning}
        annotations:
          summary: An edit of the keys file cannot be loaded, so keys that it removed still work. The log and the dashboard have the line.
      - alert: TallygateUnpricedUsage
        expr: increase(tallygate_aggregator_unpriced_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Usage has no price. Add the rate, then run tallygate reprice.
      - alert: TallygateUnmeteredCalls
        expr: increase(tallygate_proxy_calls_total{outcome="unmetered"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The proxy passes calls whose cost it cannot tell. Find their endpoints in a usage report, then price or close them.
      - alert: TallygateRejectedRecords
        expr: increase(tallygate_aggregator_rejected_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Records cannot be read and are not billed. The view rejected has the causes.
      - alert: TallygateRequestsFailing
        expr: sum by (instance) (rate(tallygate_http_errors_total{code="503", route!="GET /readyz"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The API answers 503.
      - alert: TallygateWebhookGone
        expr: tallygate_webhook_receivers_gone > 0
        labels: {severity: warning}
        annotations:
          summary: A webhook has answered 410, and is sent no more alerts.
      - alert: TallygateWebhooksFailing
        expr: sum by (instance) (rate(tallygate_webhook_attempts_total{result="failed"}[15m])) > 0 unless sum by (instance) (rate(tallygate_webhook_attempts_total{result="delivered"}[15m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Alerts to a webhook fail, and none is delivered.
