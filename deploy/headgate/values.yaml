image:
  # Required. A released chart names its own image here.
  repository: ""
  # By default, the chart's appVersion. A repository that ends in @sha256:… needs none.
  # Quote a tag that looks like a number: YAML turns 1.10 into 1.1.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The name of the Deployment and the Service. By default RELEASE-headgate, or the release's name
# if that holds "headgate". A name that would start with a digit becomes headgate-RELEASE.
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

# A Secret with the token for the admin API, and so for `headgate usage`, `counters`, `reset` and
# `exception`. Without one, they are off.
admin:
  existingSecret: ""
  key: token
  # The same for a token that reads all and changes nothing, for support staff and dashboards.
  read:
    existingSecret: ""
    key: token

shutdown:
  # Kubernetes sends SIGTERM before every node has stopped routing to the pod, so it keeps answering
  # for this long.
  delaySeconds: 5
  # How long calls in flight then have to finish. The pod's grace period follows from these two.
  timeoutSeconds: 10

# Any other variable of Headgate's. With CONFIG_TYPE set to HTTP or GRPC_XDS_SOTW, no rule files are
# mounted. The ports are fixed, and HOST must cover the pod's address, for the probes. With DEBUG_HOST
# on loopback, only `kubectl port-forward` reaches the debug port, and Prometheus cannot scrape it.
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
  # Kubernetes cannot change this in place. So a change after installing leaves the Service as it
  # is, and adds NAME-headless or NAME-virtual. Helm's notes give the address.
  headless: false
  annotations: {}

# Limits who may call the pods, if the cluster's network plugin enforces policies. The kubelet's
# probes and `kubectl port-forward` still work. Each list holds peers in Kubernetes's own form:
#   - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: gateways}}
#     podSelector: {matchLabels: {app: envoy}}
# A podSelector alone means this namespace. Proxies on the host's network need an ipBlock.
networkPolicy:
  enabled: false
  # Who may call the gRPC port. Required.
  proxies: []
  # Who may call the HTTP port, where /json counts hits too. By default, nobody.
  httpClients: []
  # Who may call the debug port, and that of USE_PROMETHEUS. By default anybody, so that Prometheus
  # goes on scraping. It shows the rules and the stats, and changes nothing without the admin token.
  monitoring: []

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

# Turning this on keeps the pods that are running. When it is turned off, the autoscaler may stay
# until the next upgrade, held at `replicas`. Helm's notes then say so.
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
