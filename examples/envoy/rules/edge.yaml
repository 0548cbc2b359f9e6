# The limits for the descriptors that ../envoy.yaml sends. Edits apply without a restart.
domain: edge
descriptors:
  # Per address. With no `value`, every address has a counter of its own.
  - key: remote_address
    rate_limit:
      unit: hour
      requests_per_unit: 100

  # Per user:  curl -i -H 'x-user: alice' localhost:10000
  - key: user
    rate_limit:
      unit: hour
      requests_per_unit: 10
    descriptors:
      # Nested, for each user's writes:  curl -i -H 'x-user: bob' -X POST localhost:10000
      - key: method
        value: POST
        rate_limit:
          unit: hour
          requests_per_unit: 3

  # Shadow: counted and shown in the metrics, but never refused. Try a limit this way before enforcing it.
  #   curl -i -H 'x-plan: trial' localhost:10000
  - key: plan
    value: trial
    shadow_mode: true
    rate_limit:
      unit: hour
      requests_per_unit: 2

  # Wildcard, with a counter for each path that matches:  curl -i localhost:10000/reports/sales
  - key: path
    value: /reports/*
    rate_limit:
      unit: hour
      requests_per_unit: 5
