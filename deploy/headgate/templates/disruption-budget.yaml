{{- if .Values.disruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "headgate.selector" . | nindent 6 }}
{{- end }}
