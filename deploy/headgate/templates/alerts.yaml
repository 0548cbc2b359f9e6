{{- if .Values.alerts.enabled }}
{{- /* Each query is narrowed to this release's series, so that two releases do not alert for each other. */}}
{{- $scope := printf `namespace="%s",service="%s-metrics"` .Release.Namespace (include "headgate.name" .) }}
{{- $groups := (.Files.Get "files/alerts.yml" | fromYaml).groups }}
{{- $unknown := .Values.alerts.disabled }}
{{- range $group := $groups }}
  {{- $kept := list }}
  {{- range $rule := $group.rules }}
    {{- $query := regexReplaceAll `\b(up|(?:headgate|ratelimit)_\w+)\b` $rule.expr (printf "${1}{%s}" $scope) }}
    {{- $_ := set $rule "expr" (replace "}{" "," $query) }}
    {{- $unknown = without $unknown $rule.alert }}
    {{- if not (has $rule.alert $.Values.alerts.disabled) }}
      {{- $kept = append $kept $rule }}
    {{- end }}
  {{- end }}
  {{- $_ := set $group "rules" $kept }}
{{- end }}
{{- with $unknown }}
  {{- fail (printf "alerts.disabled names no alert: %s" (join ", " .)) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "headgate.labels" . | fromYaml) .Values.alerts.labels | include "headgate.textMap" | nindent 4 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
