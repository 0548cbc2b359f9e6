rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: the call that crosses the budget is the last of the day
    steps:
      - request: &chat {path: /chat, headers: {x-user: alice}}
        response: {headers: {x-tokens: 4000}}
        times: 4
        expect: {allowed: 3, retry_after: 1d}
      - wait: 1d
      - request: *chat
        expect: {allowed: 1, remaining: 10000}
