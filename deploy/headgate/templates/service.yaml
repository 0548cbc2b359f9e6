{{- $isHeadless := dict (include "headgate.name" .) (include "headgate.firstServiceIsHeadless" .) }}
{{- $_ := set $isHeadless (include "headgate.serviceName" .) .Values.service.headless }}
{{- $tls := list . "GRPC_SERVER_USE_TLS" }}
{{- range $name, $headless := $isHeadless }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name | quote }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "headgate.labels" $ | nindent 4 }}
  annotations: {{- include "headgate.textMap" $.Values.service.annotations | nindent 4 }}
spec:
  {{- if $headless }}
  clusterIP: None
  {{- end }}
  selector: {{- include "headgate.selector" $ | nindent 4 }}
  ports:
    - name: grpc
      port: {{ int $.Values.service.grpcPort }}
      targetPort: grpc
      {{- if include "headgate.isOn" $tls }}
      appProtocol: https
      {{- else if ne (include "headgate.variable" $tls) "?" }}
      appProtocol: kubernetes.io/h2c
      {{- end }}
    - {name: http, port: {{ int $.Values.service.httpPort }}, targetPort: http}
{{- end }}
