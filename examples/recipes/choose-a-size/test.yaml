rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a user has ten an hour on trial
    steps:
      - request: {headers: {x-user: alice}}
        times: 12
        expect: {allowed: 12, trial_refused: 2}
