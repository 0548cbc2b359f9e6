{{- /* `helm upgrade --reuse-values` brings no defaults for values that the installed chart lacked. */}}
{{- $policy := .Values.networkPolicy | default dict }}
{{- if $policy.enabled }}
{{- if not $policy.proxies }}
  {{- fail "networkPolicy.enabled needs networkPolicy.proxies, or no proxy could call Headgate" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "headgate.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* Probes need no rule, as a pod's own node can always reach it. Not every network plugin knows ports by name. */}}
  ingress:
    - ports: [{port: 8081, protocol: TCP}]
      from: {{- include "headgate.manifest" $policy.proxies | nindent 8 }}
    {{- with $policy.httpClients }}
    - ports: [{port: 8080, protocol: TCP}]
      from: {{- include "headgate.manifest" . | nindent 8 }}
    {{- end }}
    {{- $debugPort := ternary "6070" "" (empty (include "headgate.debugIsPrivate" .)) }}
    {{- range compact (list $debugPort (include "headgate.prometheusPort" .)) }}
    - ports: [{port: {{ . }}, protocol: TCP}]
      {{- with $policy.monitoring }}
      from: {{- include "headgate.manifest" . | nindent 8 }}
      {{- end }}
    {{- end }}
{{- end }}
