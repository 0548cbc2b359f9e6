{{- $pinned := not (empty (include "headgate.autoscalerIsPinned" .)) }}
{{- if or .Values.autoscaling.enabled $pinned }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: {{ include "headgate.name" . | quote }}
  minReplicas: {{ ternary .Values.replicas .Values.autoscaling.minReplicas $pinned | int }}
  maxReplicas: {{ ternary .Values.replicas .Values.autoscaling.maxReplicas $pinned | int }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: {{ int .Values.autoscaling.targetCpuPercent }}
{{- end }}
