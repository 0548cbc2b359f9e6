rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a fifth failure locks the address out for 15 minutes
    steps:
      - request: &login {method: POST, path: /login, address: 198.51.100.7}
        response: {status: 401}
        times: 6
        expect: {allowed: 5, refused: 1, refused_by: "login=failures,remote_address"}
      - request: {path: //x/../LOGIN, address: 198.51.100.7}
        expect: {refused: 1}
      - request: {method: POST, path: /login, address: 198.51.100.8}
        expect: {allowed: 1}
      - wait: 15m
      - request: *login
        expect: {allowed: 1}
  - name: logins that succeed count only as attempts
    steps:
      - request: *login
        times: 21
        expect: {allowed: 20, retry_after: 30s}
