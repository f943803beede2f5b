# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: NoAggregator
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_partitions{instance="sick"}', values: 12 12 0x10}
    alert_rule_test:
      - {alertname: TallygateNoAggregator, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateNoAggregator
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No aggregator owns a partition, so nothing is billed and no decision is made.
  - name: PipelineBehind
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_lag_seconds{instance="sick"}', values: 0+60x12}
      - {series: 'tallygate_aggregator_lag_seconds{instance="well"}', values: 0.5 90 0.5x10}
    alert_rule_test:
      - {alertname: TallygatePipelineBehind, eval_time: 1m, exp_alerts: []}
      - alertname: TallygatePipelineBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick}
            exp_annotations:
              summary: An aggregator is behind the log, so limits are enforced late.
  - name: PartitionHeld
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_held_partitions{instance="sick"}', values: 0 0 1x10}
      - {series: 'tallygate_aggregator_held_partitions{instance="well"}', values: 0x12}
    alert_rule_test:
      - {alertname: TallygatePartitionHeld, eval_time: 1m, exp_alerts: []}
      - alertname: TallygatePartitionHeld
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick}
            exp_annotations:
              summary: A partition waits at a record that cannot be folded. The aggregator's log names the command that sets it aside.
  - name: WebhookGone
    interval: 1m
    input_series:
      - {series: 'tallygate_webhook_receivers_gone{instance="sick"}', values: 0 0 1x10}
      - {series: 'tallygate_webhook_receivers_gone{instance="well"}', values: 0x12}
    alert_rule_test:
      - {alertname: TallygateWebhookGone, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateWebhookGone
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: A webhook has answered 410, and is sent no more alerts.
  - name: ClickHouseFailing
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_flush_failures_total{instance="sick"}', values: 0+20x12}
      - {series: 'tallygate_aggregator_flush_failures_total{instance="well"}', values: 0 1x11}
    alert_rule_test:
      - {alertname: TallygateClickHouseFailing, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateClickHouseFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick}
            exp_annotations:
              summary: Writes to ClickHouse fail. Decisions will stop when the backlog is full.
  - name: FeedFailing
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_feed_failures_total{instance="sick"}', values: 0+20x12}
      - {series: 'tallygate_aggregator_feed_failures_total{instance="well"}', values: 0 1x11}
    alert_rule_test:
      - {alertname: TallygateFeedFailing, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateFeedFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: An aggregator cannot publish decisions to NATS.
  - name: CacheStale
    interval: 1m
    input_series:
      - {series: 'tallygate_node_cache_age_seconds{instance="sick"}', values: 1+60x12}
      - {series: 'tallygate_node_cache_age_seconds{instance="well"}', values: 1.5x12}
    alert_rule_test:
      - {alertname: TallygateCacheStale, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateCacheStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick}
            exp_annotations:
              summary: A node decides from old state, or has none.
  - name: SpoolBacklog
    interval: 1m
    input_series:
      - {series: 'tallygate_node_spool_bytes{instance="sick"}', values: 0+20000000x12}
      - {series: 'tallygate_node_spool_bytes{instance="well"}', values: 4000x12}
    alert_rule_test:
      - {alertname: TallygateSpoolBacklog, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateSpoolBacklog
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: Kafka is not taking the records of a node, which keeps them on disk.
  - name: SpoolFull
    interval: 1m
    input_series:
      - {series: 'tallygate_node_spool_refused_total{instance="sick"}', values: 0x8 50x3}
      - {series: 'tallygate_node_spool_refused_total{instance="well"}', values: 7x12}
    alert_rule_test:
      - {alertname: TallygateSpoolFull, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateSpoolFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: sick}
            exp_annotations:
              summary: A node refuses usage because its spool is full.
  - name: UnpricedUsage
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_unpriced_total{instance="sick"}', values: 0x8 3x3}
      - {series: 'tallygate_aggregator_unpriced_total{instance="well"}', values: 3x12}
    alert_rule_test:
      - {alertname: TallygateUnpricedUsage, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateUnpricedUsage
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: Usage has no price. Add the rate, then run tallygate reprice.
  - name: UnmeteredCalls
    interval: 1m
    input_series:
      - {series: 'tallygate_proxy_calls_total{outcome="unmetered", instance="sick"}', values: 0x8 1x3}
      - {series: 'tallygate_proxy_calls_total{outcome="unmetered", instance="well"}', values: 3x12}
      - {series: 'tallygate_proxy_calls_total{outcome="served", instance="well"}', values: 0+60x12}
    alert_rule_test:
      - {alertname: TallygateUnmeteredCalls, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateUnmeteredCalls
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, outcome: unmetered, instance: sick}
            exp_annotations:
              summary: The proxy passes calls whose cost it cannot tell. Find their endpoints in a usage report, then price or close them.
  - name: RejectedRecords
    interval: 1m
    input_series:
      - {series: 'tallygate_aggregator_rejected_total{instance="sick"}', values: 0x8 3x3}
      - {series: 'tallygate_aggregator_rejected_total{instance="well"}', values: 3x12}
    alert_rule_test:
      - {alertname: TallygateRejectedRecords, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateRejectedRecords
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: Records cannot be read and are not billed. The view rejected has the causes.
  - name: ClockWrong
    interval: 1m
    input_series:
      - {series: 'tallygate_node_clock_ahead_seconds{instance="sick"}', values: -300x12}
      - {series: 'tallygate_node_clock_ahead_seconds{instance="well"}', values: 0x12}
    alert_rule_test:
      - {alertname: TallygateClockWrong, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateClockWrong
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: The clock of a node is wrong. The node goes by the pipeline's time, but the times that its callers give may be off.
  - name: KeysFileBroken
    interval: 1m
    input_series:
      - {series: 'tallygate_node_keys_file_broken{instance="sick"}', values: 0 0 1x10}
      - {series: 'tallygate_node_keys_file_broken{instance="well"}', values: 0x12}
    alert_rule_test:
      - {alertname: TallygateKeysFileBroken, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateKeysFileBroken
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: An edit of the keys file cannot be loaded, so keys that it removed still work. The log and the dashboard have the line.
  - name: RequestsFailing
    interval: 1m
    input_series:
      - {series: 'tallygate_http_errors_total{code="503", route="POST /v1/events", instance="sick"}', values: 0+60x12}
      - {series: 'tallygate_http_errors_total{code="503", route="POST /v1/events", instance="well"}', values: 5x12}
    alert_rule_test:
      - {alertname: TallygateRequestsFailing, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateRequestsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: The API answers 503.
  - name: WebhooksFailing
    interval: 1m
    input_series:
      - {series: 'tallygate_webhook_attempts_total{result="failed", instance="sick"}', values: 0+2x12}
      - {series: 'tallygate_webhook_attempts_total{result="failed", instance="well"}', values: 2x12}
    alert_rule_test:
      - {alertname: TallygateWebhooksFailing, eval_time: 1m, exp_alerts: []}
      - alertname: TallygateWebhooksFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: sick}
            exp_annotations:
              summary: Alerts to a webhook fail, and none is delivered.
