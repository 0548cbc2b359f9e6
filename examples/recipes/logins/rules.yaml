domain: site
descriptors:
  - key: login
    value: failures
    descriptors:
      - key: remote_address
        rate_limit:
          unit: minute
          unit_multiplier: 15
          requests_per_unit: 4
          algorithm: sliding_log
          charge: always
  - key: login
    value: attempts
    descriptors:
      - key: remote_address
        rate_limit: {unit: hour, requests_per_unit: 120, algorithm: gcra, burst: 20}
