{{/* YAML and --set make numbers and booleans of values that Kubernetes takes only as strings. */}}

{{/* A string, number or boolean as text. Through JSON, as Helm would print a million as 1e+06. */}}
{{- define "headgate.text" -}}
{{- ternary . (toJson .) (kindIs "string" .) -}}
{{- end -}}

{{/* A map of labels or annotations as YAML, with every value a string. */}}
{{- define "headgate.textMap" -}}
{{- $texts := dict -}}
{{- range $key, $value := . -}}
  {{- $_ := set $texts $key (include "headgate.text" $value) -}}
{{- end -}}
{{- toYaml $texts -}}
{{- end -}}

{{/* A value in Kubernetes's own form as YAML, with strings in the fields that name or match something. */}}
{{- define "headgate.manifest" -}}
{{- $copy := deepCopy (list .) -}}
{{- include "headgate.quoteFields" $copy -}}
{{- toYaml (first $copy) -}}
{{- end -}}

{{- define "headgate.quoteFields" -}}
{{- if kindIs "slice" . -}}
  {{- range . }}{{ include "headgate.quoteFields" . }}{{ end -}}
{{- else if kindIs "map" . -}}
  {{- range $field, $value := . -}}
    {{- if kindIs "invalid" $value -}}
    {{- else if eq $field "matchLabels" -}}
      {{- $_ := set $ $field (include "headgate.textMap" $value | fromYaml) -}}
    {{- else if and (eq $field "values") (kindIs "slice" $value) -}}
      {{- $texts := list -}}
      {{- range $value }}{{ $texts = append $texts (include "headgate.text" .) }}{{ end -}}
      {{- $_ := set $ $field $texts -}}
    {{- else if has $field (list "name" "secretName" "key" "value") -}}
      {{- $_ := set $ $field (include "headgate.text" $value) -}}
    {{- else -}}
      {{- include "headgate.quoteFields" $value -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}
