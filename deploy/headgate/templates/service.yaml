apiVersion: v1
kind: Service
metadata:
  name: {{ include "headgate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
  annotations: {{- toYaml .Values.service.annotations | nindent 4 }}
spec:
  {{- if .Values.service.headless }}
  clusterIP: None
  {{- end }}
  selector: {{- include "headgate.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: {{ int .Values.service.grpcPort }}, targetPort: grpc, appProtocol: kubernetes.io/h2c}
    - {name: http, port: {{ int .Values.service.httpPort }}, targetPort: http}
