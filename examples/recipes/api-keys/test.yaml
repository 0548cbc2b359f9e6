rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a key has three searches an hour, and other routes have no limit
    steps:
      - request: {path: /search?q=shoes, headers: {x-api-key: k-123}}
        times: 4
        expect: {allowed: 3, refused: 1, sends: ["route=search,api_key=k-123"]}
      - request: {path: /orders, headers: {x-api-key: k-123}}
        expect: {allowed: 1, sends: []}
