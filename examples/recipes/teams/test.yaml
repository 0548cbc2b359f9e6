rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a user's refusals cost the team nothing
    steps:
      - request: {headers: {x-user: alice, x-team: acme}}
        times: 6
        expect: {allowed: 3, refused_by: user}
      - request: {headers: {x-user: bob, x-team: acme}}
        times: 3
        expect: {allowed: 2, refused_by: team, retry_after: 1d}
