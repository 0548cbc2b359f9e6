# Each key is a rule file. An edit applies without a restart, once the kubelet has updated the volume.
apiVersion: v1
kind: ConfigMap
metadata:
  name: headgate-rules
data:
  edge.yaml: |
    domain: edge
    descriptors:
      - key: remote_address
        rate_limit:
          unit: hour
          requests_per_unit: 100
      - key: user
        rate_limit:
          unit: hour
          requests_per_unit: 10
