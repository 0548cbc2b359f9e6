domain: api
descriptors:
  - key: user
    rate_limit: {name: free, unit: hour, requests_per_unit: 3}
  - key: plan
    value: paid
    descriptors:
      - key: user
        rate_limit:
          unit: hour
          requests_per_unit: 1000
          replaces: [{name: free}]
