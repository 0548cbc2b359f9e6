{{/* Short enough that the longest suffix, -metrics, stays within a name's 63 characters. */}}
{{- define "headgate.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- if not (contains "headgate" $name) -}}
  {{- $name = printf "%s-headgate" $name -}}
{{- end -}}
{{- /* A Service's name must start with a letter. */ -}}
{{- if regexMatch `^\d` $name -}}
  {{- $name = printf "headgate-%s" (trimSuffix "-headgate" $name) -}}
{{- end -}}
{{- .Values.fullnameOverride | default $name | trunc 55 | trimAll "-" -}}
{{- end -}}

{{- define "headgate.image" -}}
{{- $image := .Values.image -}}
{{- if contains "@" $image.repository -}}
  {{- $image.repository -}}
{{- else -}}
  {{- $image.repository }}:{{ include "headgate.text" $image.tag | default .Chart.AppVersion -}}
{{- end -}}
{{- end -}}

{{- define "headgate.selector" -}}
app.kubernetes.io/name: headgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "headgate.labels" -}}
{{ include "headgate.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | replace "+" "_" | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Not empty if the rules come from files. */}}
{{- define "headgate.readsFiles" -}}
{{- if eq (get (.Values.env | default dict) "CONFIG_TYPE" | default "FILE" | toString | upper) "FILE" }}true{{ end -}}
{{- end -}}

{{/* The variables that follow from the values, as a YAML map. */}}
{{- define "headgate.env" -}}
BACKEND_TYPE: {{ .Values.backend }}
SHUTDOWN_DELAY: {{ int .Values.shutdown.delaySeconds }}s
SHUTDOWN_TIMEOUT: {{ int .Values.shutdown.timeoutSeconds }}s
{{- if .Values.admin.existingSecret }}
ADMIN_TOKEN_FILE: /etc/headgate/admin/{{ .Values.admin.key }}
{{- end }}
{{- if (.Values.admin.read).existingSecret }}
ADMIN_READ_TOKEN_FILE: /etc/headgate/admin-read/token
{{- end }}

{{- if ne .Values.backend "memory" }}
BACKEND_FAILURE_MODE: {{ .Values.failureMode }}
{{- if eq .Values.failureMode "local" }}
{{- $replicas := ternary .Values.autoscaling.minReplicas .Values.replicas .Values.autoscaling.enabled }}
BACKEND_FAILURE_LOCAL_SHARE: {{ .Values.failureLocalShare | default (divf 1 (max 1 $replicas)) }}
{{- end }}
{{- end }}

{{- if eq .Values.backend "redis" }}
{{- with .Values.redis }}
REDIS_URL: {{ .url | quote }}
REDIS_TYPE: {{ .type }}
{{- if .auth.existingSecret }}
REDIS_AUTH_FILE: /etc/headgate/redis-auth/{{ .auth.key }}
{{- end }}
{{- if .tls.enabled }}
REDIS_TLS: true
{{- end }}
{{- if .tls.existingSecret }}
REDIS_TLS_CACERT: /etc/headgate/redis-tls/ca.crt
{{- end }}
{{- if .tls.clientCertificate }}
REDIS_TLS_CLIENT_CERT: /etc/headgate/redis-tls/tls.crt
REDIS_TLS_CLIENT_KEY: /etc/headgate/redis-tls/tls.key
{{- end }}
{{- end }}
{{- end }}
{{- end -}}

{{/* Each volume's source by its name, as a YAML map. It is mounted at /etc/headgate/NAME. */}}
{{- define "headgate.volumes" -}}
{{- if include "headgate.readsFiles" . }}
rules:
  configMap:
    name: {{ .Values.existingRulesConfigMap | default (printf "%s-rules" (include "headgate.name" .)) | quote }}
{{- end }}
{{- with .Values.admin }}
{{- if .existingSecret }}
admin:
  secret:
    secretName: {{ .existingSecret | quote }}
    items: [{key: {{ .key | quote }}, path: {{ .key | quote }}}]
{{- end }}
{{- if (.read).existingSecret }}
admin-read:
  secret:
    secretName: {{ .read.existingSecret | quote }}
    items: [{key: {{ .read.key | default "token" | quote }}, path: token}]
{{- end }}
{{- end }}
{{- if eq .Values.backend "redis" }}
{{- with .Values.redis.auth }}
{{- if .existingSecret }}
redis-auth:
  secret:
    secretName: {{ .existingSecret | quote }}
    items: [{key: {{ .key | quote }}, path: {{ .key | quote }}}]
{{- end }}
{{- end }}
{{- with .Values.redis.tls.existingSecret }}
redis-tls:
  secret:
    secretName: {{ . | quote }}
{{- end }}
{{- end }}
{{- end -}}
