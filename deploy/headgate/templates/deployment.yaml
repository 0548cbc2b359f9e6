{{- include "headgate.checks" . }}
{{- $volumes := include "headgate.volumes" . | fromYaml }}
{{- $env := include "headgate.env" . | fromYaml }}
{{- range $name, $value := .Values.env }}
  {{- $_ := set $env $name $value }}
{{- end }}
{{- range .Values.extraEnv }}
  {{- $_ := unset $env (toString .name) }}
{{- end }}
{{- $replicas := include "headgate.replicas" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "headgate.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "headgate.labels" . | nindent 4 }}
  {{- if and .Values.autoscaling.enabled $replicas }}
  annotations: {headgate/states-replicas: "true"}
  {{- end }}
spec:
  {{- with $replicas }}
  replicas: {{ . }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "headgate.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "headgate.labels" . | fromYaml) (.Values.podLabels | default dict) | include "headgate.textMap" | nindent 8 }}
      {{- $annotations := include "headgate.textMap" .Values.podAnnotations | fromYaml }}
      {{- if not (or .Values.serviceMonitor.enabled (include "headgate.debugIsPrivate" .)) }}
        {{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" "6070") }}
      {{- end }}
      annotations: {{- toYaml $annotations | nindent 8 }}
    spec:
      {{- /* The last 10 s are for flushing counts, stats and spans. */}}
      terminationGracePeriodSeconds: {{ add .Values.shutdown.delaySeconds .Values.shutdown.timeoutSeconds 10 }}
      automountServiceAccountToken: false
      {{- /* A Service named `redis` or `grpc` would otherwise set REDIS_PORT or GRPC_PORT. */}}
      enableServiceLinks: false
      securityContext: {{- include "headgate.manifest" .Values.podSecurityContext | nindent 8 }}
      {{- range $field := list "imagePullSecrets" "serviceAccountName" "priorityClassName" "tolerations" "affinity" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{- include "headgate.manifest" . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- include "headgate.textMap" . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- include "headgate.manifest" . | nindent 8 }}
        {{- else }}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "headgate.selector" . | nindent 14 }}
        {{- end }}
      containers:
        - name: headgate
          image: {{ include "headgate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          {{- if $volumes.rules }}
          args: [--config, /etc/headgate/rules]
          {{- end }}
          env:
            {{- range $name, $value := $env }}
            {{- if not (kindIs "invalid" $value) }}
            - name: {{ $name | quote }}
              value: {{ include "headgate.text" $value | quote }}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- include "headgate.manifest" . | nindent 12 }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: grpc, containerPort: 8081}
            - {name: debug, containerPort: 6070}
          {{- /* Only readiness asks /healthcheck, which fails for want of rules or a store. A restart would bring neither. */}}
          {{- $answers := dict "httpGet" (dict "path" "/" "port" "debug") }}
          {{- /* The kubelet calls the pod's address, where the debug port may not be listening. */}}
          {{- if ne (include "headgate.listens" (list . "DEBUG_HOST")) "everywhere" }}
            {{- $answers = dict "tcpSocket" (dict "port" "http") }}
          {{- end }}
          {{- $isHealthy := dict "httpGet" (dict "path" "/healthcheck" "port" "http") }}
          startupProbe: {{- merge (dict) $answers .Values.probes.startup | toYaml | nindent 12 }}
          livenessProbe: {{- merge (dict) $answers .Values.probes.liveness | toYaml | nindent 12 }}
          readinessProbe: {{- merge (dict) $isHealthy .Values.probes.readiness | toYaml | nindent 12 }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          {{- if or $volumes .Values.extraVolumeMounts }}
          volumeMounts:
            {{- /* Whole volumes: a file mounted with subPath is never updated. */}}
            {{- range $name, $_ := $volumes }}
            - {name: {{ $name }}, mountPath: /etc/headgate/{{ $name }}, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- include "headgate.manifest" . | nindent 12 }}
            {{- end }}
          {{- end }}
      {{- if or $volumes .Values.extraVolumes }}
      volumes:
        {{- range $name, $source := $volumes }}
        - name: {{ $name }}
          {{- toYaml $source | nindent 10 }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- include "headgate.manifest" . | nindent 8 }}
        {{- end }}
      {{- end }}
