rules: rules.yaml
envoy: envoy.yaml
tests:
  - name: a paid plan replaces the free limit
    steps:
      - request: {headers: {x-user: bob, x-plan: paid}}
        times: 1001
        expect: {allowed: 1000, sends: [user=bob, "plan=paid,user=bob"]}
  - name: a missing or misspelt plan is free
    steps:
      - request: {headers: {x-user: alice}}
        times: 4
        expect: {allowed: 3, refused_by: free}
      - request: {headers: {x-user: carol, x-plan: Paid}}
        times: 4
        expect: {allowed: 3, refused_by: free}
