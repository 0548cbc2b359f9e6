{{/* Mistakes that span several values. values.schema.json checks each value alone. */}}
{{- define "headgate.checks" -}}
{{- $values := .Values -}}
{{- $tls := $values.redis.tls -}}
{{- $scaling := $values.autoscaling -}}
{{- $env := $values.env | default dict -}}
{{- $variables := keys $env -}}
{{- range $values.extraEnv -}}
  {{- if has .name (list "CONFIG_TYPE" "BACKEND_TYPE") -}}
    {{- fail (printf "the chart must know %s, so set it in `env` and not in `extraEnv`" .name) -}}
  {{- end -}}
  {{- $variables = append $variables .name -}}
{{- end -}}

{{- range list "PORT" "GRPC_PORT" "DEBUG_PORT" "SHUTDOWN_DELAY" "SHUTDOWN_TIMEOUT" -}}
  {{- if has . $variables -}}
    {{- fail (printf "the chart sets %s, as the pod's probes and grace period depend on it. Use `service` or `shutdown`" .) -}}
  {{- end -}}
{{- end -}}
{{- if has (include "headgate.listens" (list . "HOST")) (list "loopback" "elsewhere") -}}
  {{- fail "HOST must be 0.0.0.0 or ::, as the kubelet's probes call the pod's address. `networkPolicy` limits who may call" -}}
{{- end -}}
{{- if eq (include "headgate.listens" (list . "GRPC_HOST")) "elsewhere" -}}
  {{- fail "GRPC_HOST must be 0.0.0.0, :: or a loopback address, as each pod has an address of its own" -}}
{{- end -}}
{{- if eq (include "headgate.listens" (list . "DEBUG_HOST")) "elsewhere" -}}
  {{- fail "DEBUG_HOST must be 0.0.0.0, :: or a loopback address, as each pod has an address of its own" -}}
{{- end -}}
{{- if and $values.serviceMonitor.enabled (include "headgate.debugIsPrivate" .) -}}
  {{- fail "serviceMonitor scrapes the debug port, which DEBUG_HOST keeps on loopback. Use networkPolicy.monitoring instead" -}}
{{- end -}}
{{- if has (include "headgate.prometheusPort" .) (list "8080" "8081" "6070") -}}
  {{- fail "PROMETHEUS_ADDR needs a port of its own: 8080, 8081 and 6070 are taken" -}}
{{- end -}}
{{- /* YAML has already made 1.1 of 1.10, 1 of 1.0 and 7 of 007. A large whole number is a date or a build. */ -}}
{{- $tag := $values.image.tag -}}
{{- if kindIs "float64" $tag -}}
  {{- if not (regexMatch `^\d{3,15}$` (toJson $tag)) -}}
    {{- fail (printf "image.tag was read as the number %v, which may not be what you wrote. Quote it, or use --set-string" $tag) -}}
  {{- end -}}
{{- end -}}
{{- if not $values.image.repository -}}
  {{- fail "image.repository is required: name the image that you built and pushed" -}}
{{- end -}}
{{- if and (eq $values.backend "redis") (not $values.redis.url) (not (has "REDIS_URL" $variables)) -}}
  {{- fail "redis.url is required. To try one replica without Redis, set backend=memory and replicas=1" -}}
{{- end -}}
{{- $backend := get $env "BACKEND_TYPE" | default $values.backend | toString | lower -}}
{{- if and (eq $backend "memory") (or $scaling.enabled (gt (int $values.replicas) 1)) -}}
  {{- fail "backend=memory needs replicas=1 and no autoscaling, as each replica would admit the whole limit" -}}
{{- end -}}
{{- if eq (int $values.service.grpcPort) (int $values.service.httpPort) -}}
  {{- fail "service.grpcPort and service.httpPort must differ" -}}
{{- end -}}
{{- if and $tls.existingSecret (not $tls.enabled) -}}
  {{- fail "redis.tls.existingSecret needs redis.tls.enabled" -}}
{{- end -}}
{{- if and $tls.clientCertificate (not $tls.existingSecret) -}}
  {{- fail "redis.tls.clientCertificate needs redis.tls.existingSecret" -}}
{{- end -}}
{{- if and $values.rules $values.existingRulesConfigMap -}}
  {{- fail "set either rules or existingRulesConfigMap, and not both" -}}
{{- end -}}
{{- if and (or $values.rules $values.existingRulesConfigMap) (not (include "headgate.readsFiles" .)) -}}
  {{- fail "rule files are not read, as env.CONFIG_TYPE names another source" -}}
{{- end -}}
{{- if and $scaling.enabled (gt (int $scaling.minReplicas) (int $scaling.maxReplicas)) -}}
  {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" -}}
{{- end -}}
{{- if and $values.alerts.enabled (not $values.serviceMonitor.enabled) -}}
  {{- fail "alerts.enabled needs serviceMonitor.enabled, as the alerts select its series" -}}
{{- end -}}
{{- end -}}
