rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: tokens are counted though the route removes the user's header
    steps:
      - request: {path: /chat, headers: {x-user: alice}}
        response: {headers: {x-tokens: 6000}}
        times: 3
        expect: {allowed: 2, refused_by: user}
  - name: the limit for addresses holds on every route
    steps:
      - request: {path: /}
        times: 4
        expect: {allowed: 4}
      - request: {path: /chat, headers: {x-user: bob}}
        times: 3
        expect: {allowed: 2, refused_by: remote_address}
