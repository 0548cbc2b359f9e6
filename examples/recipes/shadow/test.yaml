rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: the limit on trial refuses nothing
    steps:
      - request: {headers: {x-user: alice}}
        times: 6
        expect: {allowed: 5, refused_by: 5 per hour, sends: [user=alice, "trial=tighter,user=alice"]}
