{{- if and (include "headgate.readsFiles" .) (not .Values.existingRulesConfigMap) }}
{{- $files := dict }}
{{- range $name, $content := .Values.rules }}
  {{- if $content }}
    {{- $_ := set $files $name (ternary $content (toYaml $content) (kindIs "string" $content)) }}
  {{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "headgate.name" . }}-rules
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
data:
  {{- range $name, $text := $files }}
  {{ $name | quote }}: {{ toJson $text }}
  {{- else }} {}
  {{- end }}
{{- end }}
