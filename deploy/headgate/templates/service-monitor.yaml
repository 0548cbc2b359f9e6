{{- if .Values.serviceMonitor.enabled }}
{{- /* A Service of its own, so that the one that Envoy calls does not offer the debug port. */}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "headgate.name" . }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  selector: {{- include "headgate.selector" . | nindent 4 }}
  ports:
    - {name: http-metrics, port: 6070, targetPort: debug}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "headgate.labels" . | fromYaml) .Values.serviceMonitor.labels | include "headgate.textMap" | nindent 4 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "headgate.selector" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: http-metrics
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
