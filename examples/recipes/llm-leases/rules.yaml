domain: llm
descriptors:
  - key: user
    lease_key: request
    lease_time: 2m
    rate_limits:
      - {in_flight: 2}
      - {unit: day, requests_per_unit: 20000}
