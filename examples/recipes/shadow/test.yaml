rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a rule in shadow refuses nothing
    steps:
      - request: {headers: {x-user: alice}}
        times: 5
        expect: {allowed: 5, remaining: 0, sends: [user=alice]}
