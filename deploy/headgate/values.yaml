image:
  # Required. A released chart names its own image here.
  repository: ""
  # By default, the chart's appVersion. A repository that ends in @sha256:… needs none.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of the Deployment and the Service. By default RELEASE-headgate, or the release's name
# if that holds "headgate".
fullnameOverride: ""

# Ignored under autoscaling.
replicas: 2

# Rule files by name, as text or as YAML. Text is safer: Helm turns an unquoted `value: 007` into 7.
# An edit applies without a restart, once the kubelet has updated the volume.
#   edge.yaml: |
#     domain: edge
#     descriptors:
#       - key: user
#         rate_limit: {unit: minute, requests_per_unit: 100}
rules: {}
# A ConfigMap of your own that holds the rule files, in place of `rules`.
existingRulesConfigMap: ""

# Where counts are kept: redis, memcache (set env.MEMCACHE_HOST_PORT), or memory, for one replica.
backend: redis

redis:
  # Required for that backend. host:port or a redis:// URL; for a cluster, a list of nodes; for
  # Sentinel, the master's name and then the sentinels. Lists are separated by commas.
  url: ""
  # single, cluster or sentinel
  type: single
  auth:
    # A Secret whose key holds `password` or `user:password`. A new password needs no restart.
    # Write a password that holds a colon as `default:PASSWORD`.
    existingSecret: ""
    key: password
  tls:
    enabled: false
    # A Secret with the server's CA as ca.crt. Without one, the system's roots are trusted.
    existingSecret: ""
    # Present tls.crt and tls.key of that Secret as a client certificate.
    clientCertificate: false

# What decides while the store is down: local (each replica counts by itself), allow, deny or error.
failureMode: local
# The share of each limit that one replica admits under `local`. 0 stands for 1/replicas, or under
# autoscaling 1/minReplicas.
failureLocalShare: 0

# A Secret with the token for `headgate usage` and `headgate reset`. Without one, they are off.
admin:
  existingSecret: ""
  key: token

shutdown:
  # Kubernetes sends SIGTERM before every node has stopped routing to the pod, so it keeps answering
  # for this long.
  delaySeconds: 5
  # How long calls in flight then have to finish. The pod's grace period follows from these two.
  timeoutSeconds: 10

# Any other variable of Headgate's. With CONFIG_TYPE set to HTTP or GRPC_XDS_SOTW, no rule files are
# mounted.
env:
  # A Service balances connections, not calls. Renewing them gives new replicas their share.
  GRPC_MAX_CONNECTION_AGE: 5m
  # With no CPU limit, the default would be one for each core of the node.
  WORKER_THREADS: 2
  USE_STATSD: false
  LOG_FORMAT: json
  LOG_LEVEL: info
# Variables in Kubernetes's own form, for `valueFrom`.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

service:
  grpcPort: 8081
  httpPort: 8080
  # Gives each pod's address in DNS, so that Envoy's STRICT_DNS balances calls itself.
  headless: false
  annotations: {}

# No CPU limit: a throttled replica misses Envoy's timeout.
resources:
  requests: {cpu: 250m, memory: 128Mi}
  limits: {memory: 512Mi}

# Each holds a probe's timing. The chart sets what it asks.
probes:
  startup: {periodSeconds: 2, failureThreshold: 60}
  readiness: {periodSeconds: 2}
  liveness: {periodSeconds: 10, timeoutSeconds: 5}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # Of the CPU request.
  targetCpuPercent: 70

# These two need the Prometheus Operator. `labels` are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}
  # Alerts to leave out, by name.
  disabled: []

podAnnotations: {}
podLabels: {}
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
serviceAccountName: ""
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# By default, replicas prefer different nodes.
topologySpreadConstraints: []
