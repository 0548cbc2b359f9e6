rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: every user but the monitor has three an hour
    steps:
      - request: {headers: {x-user: alice}}
        times: 4
        expect: {allowed: 3, refused_by: user}
      - request: {headers: {x-user: monitor}}
        times: 100
        expect: {refused: 0}
