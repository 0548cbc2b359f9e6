# Values for the chart in deploy/headgate: two replicas that share the Redis of redis.yaml.
#
#   kubectl apply -f examples/kubernetes/redis.yaml
#   kubectl create secret generic headgate-admin --from-literal=token="$(openssl rand -hex 24)"
#   helm install headgate deploy/headgate -f examples/kubernetes/values.yaml
image:
  # Build it with `docker build`, and push it to a registry that the cluster can pull from.
  repository: registry.example.com/headgate
redis:
  url: redis://headgate-redis:6379
admin:
  existingSecret: headgate-admin
rules:
  edge.yaml: |
    domain: edge
    descriptors:
      - key: remote_address
        rate_limit: {unit: hour, requests_per_unit: 100}
      - key: user
        rate_limit: {unit: hour, requests_per_unit: 10}
