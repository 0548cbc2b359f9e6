domain: llm
descriptors:
  - key: user
    rate_limit: {unit: day, requests_per_unit: 10000, charge: always}
