# The tests check each call with an estimate of 100 input and 100 output tokens, which holds $1.10.
version: 1
prices:
  - model: demo
    per: 1000
    rates: {input_tokens: "1", cache_read_tokens: "0.1", output_tokens: "10"}
    unit_rates: {web_searches: "1", seconds: "0.1"}
    service_tiers: {flex: {factor: 0.5}}
  - model: dear
    per: 1000
    rates: {input_tokens: "10", output_tokens: "100"}
plans:
  free:
    limits:
      - {name: budget, meter: cost, kind: sliding, window: 1h, max: "10", models: [demo], status: 402}
responses:
  headers: {X-Budget: "{limits.budget.max}"}
