{{/* Handing the Deployment's `replicas` from Helm to the autoscaler, and back, with no pod lost on the way. */}}

{{/*
The Deployment's `replicas`, or nothing to leave the field out.

Kubernetes resets the count to 1 when a manifest stops stating it. But a rollback applies a stated count
over the autoscaler's. So under autoscaling it is stated only while leaving it out would reset it.
*/}}
{{- define "headgate.replicas" -}}
{{- $least := int .Values.autoscaling.minReplicas -}}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "headgate.name" .) -}}
{{- if not .Values.autoscaling.enabled -}}
  {{- if not (include "headgate.autoscalerIsPinned" .) }}{{ int .Values.replicas }}{{ end -}}
{{- else if $live -}}
  {{- $owner := include "headgate.replicasOwner" . -}}
  {{- /* A client-side apply removes whatever the last manifest had, whoever has changed it since. */ -}}
  {{- $wasStated := or (not (include "headgate.wasAutoscaled" .)) (dig "metadata" "annotations" "headgate/states-replicas" "" $live) -}}
  {{- if or (eq $owner "helm") (and (not $owner) $wasStated) }}{{ max $least $live.spec.replicas }}{{ end -}}
{{- else if lookup "apps/v1" "Deployment" .Release.Namespace "" -}}
  {{- /* A first installation. With no cluster to ask there is not even an empty list, and the fleet may have grown. */ -}}
  {{- $least -}}
{{- end -}}
{{- end -}}

{{/*
Not empty if autoscaling is being turned off, and a server-side apply would refuse to change the
autoscaler's count. The autoscaler then stays for one more revision, to make that change itself.
*/}}
{{- define "headgate.autoscalerIsPinned" -}}
{{- if and (not .Values.autoscaling.enabled) .Values.replicas (eq (include "headgate.replicasOwner" .) "autoscaler") -}}
  {{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "headgate.name" .) -}}
  {{- if ne (int $live.spec.replicas) (int .Values.replicas) }}{{ include "headgate.wasAutoscaled" . }}{{ end -}}
{{- end -}}
{{- end -}}

{{- define "headgate.wasAutoscaled" -}}
{{- if lookup "autoscaling/v2" "HorizontalPodAutoscaler" .Release.Namespace (include "headgate.name" .) }}true{{ end -}}
{{- end -}}

{{/* "helm", "autoscaler" or "nobody" if the live Deployment was applied server-side, and otherwise nothing. */}}
{{- define "headgate.replicasOwner" -}}
{{- $serverSide := false -}}
{{- $operations := list -}}
{{- range lookup "apps/v1" "Deployment" .Release.Namespace (include "headgate.name" .) | dig "metadata" "managedFields" list -}}
  {{- $fields := dig "fieldsV1" "f:spec" dict . -}}
  {{- if and (hasKey $fields "f:selector") (eq .operation "Apply") }}{{ $serverSide = true }}{{ end -}}
  {{- if hasKey $fields "f:replicas" }}{{ $operations = append $operations .operation }}{{ end -}}
{{- end -}}
{{- if not $serverSide -}}
{{- else if has "Update" $operations }}autoscaler
{{- else if $operations }}helm
{{- else }}nobody
{{- end -}}
{{- end -}}
