# A Redis to try the example with. It has no password and no replica, and a restart forgets the counts.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: headgate-redis
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: headgate-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: headgate-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        # The image starts as root unless told otherwise. These are its user and group `redis`.
        runAsUser: 999
        runAsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7-alpine
          args: [--save, ""]
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: headgate-redis
spec:
  selector: {app.kubernetes.io/name: headgate-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
