rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a user has three requests an hour
    steps:
      - request: {path: /orders, headers: {x-user: alice}}
        times: 4
        expect: {allowed: 3, refused: 1, retry_after: 1h}
      - wait: 1h
      - request: {headers: {x-user: alice}}
        expect: {allowed: 1, sends: [user=alice, remote_address=127.0.0.1]}
  - name: a request with no user is limited by its address
    steps:
      - request: {address: 198.51.100.7}
        times: 101
        expect: {allowed: 100, refused_by: remote_address}
