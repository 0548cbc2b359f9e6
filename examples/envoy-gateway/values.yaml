# Values for Envoy Gateway's Helm chart. They swap the image, and give Headgate an overlay and an admin token.
config:
  envoyGateway:
    provider:
      type: Kubernetes
      kubernetes:
        rateLimitDeployment:
          container:
            image: registry.example.com/headgate:0.2.0
            env:
              - {name: RULES_OVERLAY, value: /etc/headgate/overlay.yaml}
              - {name: ADMIN_TOKEN, valueFrom: {secretKeyRef: {name: headgate-admin, key: token}}}
            volumeMounts:
              - {name: overlay, mountPath: /etc/headgate, readOnly: true}
          pod:
            volumes:
              - {name: overlay, configMap: {name: headgate-overlay}}
