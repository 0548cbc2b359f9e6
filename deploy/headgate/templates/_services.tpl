{{/*
Not empty if the Service with the release's own name is headless. Kubernetes cannot change that in
place, so it stays as it was installed, and a change of service.headless adds a second Service.
*/}}
{{- define "headgate.firstServiceIsHeadless" -}}
{{- with lookup "v1" "Service" .Release.Namespace (include "headgate.name" .) -}}
  {{- if eq (toString .spec.clusterIP) "None" }}true{{ end -}}
{{- else -}}
  {{- if .Values.service.headless }}true{{ end -}}
{{- end -}}
{{- end -}}

{{/* The name of the Service that is of the kind that service.headless asks for. */}}
{{- define "headgate.serviceName" -}}
{{- $name := include "headgate.name" . -}}
{{- if eq .Values.service.headless (not (empty (include "headgate.firstServiceIsHeadless" .))) -}}
  {{- $name -}}
{{- else -}}
  {{- $name | trunc 54 | trimAll "-" }}-{{ ternary "headless" "virtual" .Values.service.headless -}}
{{- end -}}
{{- end -}}
