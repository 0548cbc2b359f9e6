domain: api
keys:
  api_key: {secret: true}
descriptors:
  - key: route
    value: search
    descriptors:
      - key: api_key
        rate_limit: {unit: hour, requests_per_unit: 3}
