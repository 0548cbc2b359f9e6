domain: llm
descriptors:
  - key: remote_address
    rate_limit: {unit: hour, requests_per_unit: 6}
  - key: user
    rate_limit: {unit: day, requests_per_unit: 10000, charge: always}
