domain: api
descriptors:
  - key: user
    rate_limit: {unit: hour, requests_per_unit: 50}
    trial_limits:
      - {unit: hour, requests_per_unit: 10}
