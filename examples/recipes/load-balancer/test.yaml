rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: the address is the one that the balancer appends
    steps:
      - request: {address: 10.0.0.1, headers: {x-forwarded-for: 198.51.100.7}}
        times: 3
        expect: {allowed: 3}
      - request: {address: 10.0.0.1, headers: {x-forwarded-for: "203.0.113.1, 198.51.100.7"}}
        expect: {refused: 1, sends: [remote_address=198.51.100.7]}
  - name: the office has more
    steps:
      - request: {address: 10.0.0.1, headers: {x-forwarded-for: 192.0.2.10}}
        times: 5001
        expect: {allowed: 5000}
