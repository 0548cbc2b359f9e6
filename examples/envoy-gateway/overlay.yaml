# Hash every header and query parameter that a policy counts by, whatever its position.
- keys: {"rule-*": {secret: true}}
# Pace the limits of one HTTPRoute.
- rule: "httproute/default/api/*"
  rate_limit: {algorithm: gcra, charge: admitted}
