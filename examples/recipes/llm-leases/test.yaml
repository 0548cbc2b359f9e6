rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a user has two calls at once
    steps:
      - request: &chat {path: /chat, headers: {x-user: alice}}
        response: &slow {headers: {x-tokens: 4000}, after: 3s}
        times: 3
        expect: {allowed: 2, retry_after: 1s}
      - wait: 3s
      - request: *chat
        response: *slow
        expect: {allowed: 1}
  - name: a call needs room for its estimate
    steps:
      - request: *chat
        response: {headers: {x-tokens: 4000}}
        times: 5
        expect: {allowed: 4, refused_by: 20000 per day}
