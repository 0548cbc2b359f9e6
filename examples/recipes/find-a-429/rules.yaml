domain: api
descriptors:
  - key: user
    rate_limit: {unit: hour, requests_per_unit: 3}
  # An exact value comes before the rule for every user.
  - key: user
    value: monitor
    rate_limit: {unlimited: true}
