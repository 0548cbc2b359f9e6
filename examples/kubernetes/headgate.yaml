# Two replicas that share one Redis. Envoy calls headgate:8081. Set `image` below, and then:
#
#   kubectl create secret generic headgate-admin --from-literal=token="$(openssl rand -hex 24)"
#   kubectl apply -f examples/kubernetes
#   kubectl port-forward deployment/headgate 6070     # the status page, `headgate usage` and `headgate reset`
apiVersion: apps/v1
kind: Deployment
metadata:
  name: headgate
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: headgate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: headgate}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "6070"
    spec:
      # Longer than SHUTDOWN_DELAY and SHUTDOWN_TIMEOUT together, with time to flush the last counts.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: headgate}
      containers:
        - name: headgate
          # Build it with `docker build`, and push it to a registry that the cluster can pull from.
          image: headgate:0.1.0
          command: [/usr/bin/headgate, --config, /etc/headgate/rules]
          env:
            - {name: REDIS_URL, value: "redis://headgate-redis:6379"}
            # While Redis is down, each of the two replicas enforces half of every limit by itself.
            - {name: BACKEND_FAILURE_MODE, value: local}
            - {name: BACKEND_FAILURE_LOCAL_SHARE, value: "0.5"}
            # Kubernetes sends SIGTERM before every node has stopped routing here, so keep answering for a while.
            - {name: SHUTDOWN_DELAY, value: 5s}
            - {name: SHUTDOWN_TIMEOUT, value: 10s}
            # A Service balances connections, not calls. Renewing them gives new replicas their share.
            - {name: GRPC_MAX_CONNECTION_AGE, value: 5m}
            # With no CPU limit, the default would be one for each core of the node.
            - {name: WORKER_THREADS, value: "2"}
            - {name: USE_STATSD, value: "false"}
            - {name: LOG_FORMAT, value: json}
            - {name: LOG_LEVEL, value: info}
            # Without this Secret the server runs, and its admin API is off.
            - name: ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: headgate-admin, key: token, optional: true}
          ports:
            - {name: http, containerPort: 8080}
            - {name: grpc, containerPort: 8081}
            - {name: debug, containerPort: 6070}
          readinessProbe:
            httpGet: {path: /healthcheck, port: http}
            periodSeconds: 2
          # Not /healthcheck, which can fail for want of rules or a store. A restart would bring neither.
          livenessProbe:
            httpGet: {path: /, port: debug}
            periodSeconds: 10
            timeoutSeconds: 5
          # No CPU limit: a throttled replica misses Envoy's timeout.
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The whole volume: a file mounted with subPath is never updated.
            - {name: rules, mountPath: /etc/headgate/rules, readOnly: true}
      volumes:
        - name: rules
          configMap: {name: headgate-rules}
---
apiVersion: v1
kind: Service
metadata:
  name: headgate
spec:
  selector: {app.kubernetes.io/name: headgate}
  ports:
    - {name: grpc, port: 8081, targetPort: grpc, appProtocol: kubernetes.io/h2c}
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: headgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: headgate}
