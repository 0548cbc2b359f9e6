domain: api
descriptors:
  - key: user
    rate_limit: {unit: day, requests_per_unit: 3, charge: served}
  - key: team
    rate_limit: {unit: day, requests_per_unit: 5, charge: served}
