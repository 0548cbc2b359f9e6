{{/* Where and how the server listens, as far as `env` and `extraEnv` tell. */}}

{{/* Given the root and a variable's name: its text, or "?" if only the kubelet will know it. */}}
{{- define "headgate.variable" -}}
{{- $values := (first .).Values -}}
{{- $name := last . -}}
{{- $value := get ($values.env | default dict) $name -}}
{{- range $values.extraEnv -}}
  {{- if eq (toString .name) $name }}{{ $value = ternary "?" .value (not (empty .valueFrom)) }}{{ end -}}
{{- end -}}
{{- if not (kindIs "invalid" $value) -}}
  {{- $text := include "headgate.text" $value -}}
  {{- ternary "?" $text (contains "$(" $text) -}}
{{- end -}}
{{- end -}}

{{/* Given the root and the name of a boolean variable: not empty if it is known to be true. */}}
{{- define "headgate.isOn" -}}
{{- if has (include "headgate.variable" .) (list "1" "t" "T" "true" "True" "TRUE") }}true{{ end -}}
{{- end -}}

{{/* Given the root and the name of a host variable: "everywhere", "loopback", "elsewhere" or "?". */}}
{{- define "headgate.listens" -}}
{{- $host := include "headgate.variable" . | trimAll "[]" | lower -}}
{{- if eq $host "?" }}?
{{- else if regexMatch `^[0:.]*$` $host }}everywhere
{{- else if regexMatch `^(localhost|127(\.\d+){3}|[0:]+:0*1)$` $host }}loopback
{{- else }}elsewhere
{{- end -}}
{{- end -}}

{{/* Not empty if only `kubectl port-forward` can reach the debug port. */}}
{{- define "headgate.debugIsPrivate" -}}
{{- if eq (include "headgate.listens" (list . "DEBUG_HOST")) "loopback" }}true{{ end -}}
{{- end -}}

{{/* The port that USE_PROMETHEUS opens, if it is on and the port is known. */}}
{{- define "headgate.prometheusPort" -}}
{{- if include "headgate.isOn" (list . "USE_PROMETHEUS") -}}
  {{- include "headgate.variable" (list . "PROMETHEUS_ADDR") | default ":9090" | regexFind `\d+$` -}}
{{- end -}}
{{- end -}}
