# A policy to try Tallygate with. The free plan's budget is small, so that sample
# traffic soon shows a suspension. No plan needs a payment method.
version: 1
default_plan: free

prices:
  - model: demo
    per: 1000000
    rates: {input_tokens: "1", cache_read_tokens: "1", cache_write_tokens: "1", output_tokens: "2"}
  - model: demo-mini
    per: 1000000
    rates: {input_tokens: "0.15", cache_read_tokens: "0.075", cache_write_tokens: "0.15", output_tokens: "0.60"}
  - model: demo-large
    per: 1000000
    rates: {input_tokens: "3", cache_read_tokens: "0.30", cache_write_tokens: "3.75", output_tokens: "15"}
    long_context:
      - above: 200000
        rates: {input_tokens: "6", cache_read_tokens: "0.60", cache_write_tokens: "7.50", output_tokens: "22.50"}
  - model: demo-embed
    per: 1000000
    rates: {input_tokens: "0.02"}
  - model: demo-image
    unit_rates: {images: "0.04"}
  - model: "*"
    unit_rates: {gpu_seconds: "0.001"}

anchors:
  - &rpm {name: rpm, scope: key, kind: sliding, window: 1m}
  - &budget {name: spend_limit, meter: cost, kind: calendar, window: month}

plans:
  free:
    upgrade: pro
    limits:
      - {<<: *rpm, max: 600}
      - {<<: *budget, max: "5"}
  pro:
    reached_at: "500"
    upgrade: scale
    limits:
      - {<<: *rpm, max: 6000}
      - {<<: *budget, max: "500"}
  scale:
    reached_at: "2000"
    upgrade: enterprise
    limits:
      - {<<: *rpm, max: 20000}
      - {<<: *budget, max: "2000"}
  enterprise:
    discount: 10%
    limits:
      - {<<: *rpm, max: 60000}
      - {<<: *budget, max: unlimited}
      # Each account sets its teams' budgets with override_limit.
      - {<<: *budget, name: team_budget, scope: label.team, max: unlimited}

responses:
  ietf: true
  headers:
    X-RateLimit-Limit: "{limits.rpm.max}"
    X-RateLimit-Remaining: "{limits.rpm.remaining}"
    X-RateLimit-Reset: "{limits.rpm.reset}"
