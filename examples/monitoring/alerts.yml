# Prometheus alert rules, for the default metric names. Only HeadgateDown depends on the job's name.
groups:
  - name: headgate
    rules:
      # When every pod is gone, so are the targets, and `up` has no series to be 0.
      - alert: HeadgateDown
        expr: up{job="headgate"} == 0 or absent(up{job="headgate"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ with $labels.instance }}{{ . }} cannot be scraped{{ else }}No replica is left to scrape{{ end }}"
          description: If no replica answers, Envoy's failure_mode_deny decides every request.

      - alert: HeadgateStoreDown
        expr: headgate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use a node of its store"
          description: The status page names the node and the error.

      - alert: HeadgateCallsFailing
        expr: |
          sum by (job, instance) (rate(ratelimit_service_should_rate_limit_error[5m]))
            / sum by (job, instance) (rate(ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}[5m]))
            > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls to {{ $labels.instance }} meet an error"
          description: The label err_type is redis_error for the store, and service_error for bad requests or no rules.

      - alert: HeadgateDecidingWithoutStore
        expr: rate(headgate_failure_mode_decisions_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is deciding by BACKEND_FAILURE_MODE"
          description: The store is down or too slow, so limits are not enforced as written.

      - alert: HeadgateSlow
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (rate(headgate_call_duration_seconds_bucket[5m]))) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "1% of the calls to {{ $labels.instance }} take over {{ $value | humanizeDuration }}"
          description: Envoy waits 20 ms by default. Compare headgate_store_round_trip_seconds, and the CPU in use.

      - alert: HeadgateShedding
        expr: rate(headgate_shed_calls_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is turning calls away"
          description: Calls count as in flight until the store answers them. Look for a slow store, or add replicas.

      - alert: HeadgateRulesStale
        expr: headgate_rules_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The latest rules did not load on {{ $labels.instance }}"
          description: The previous ones stay in force, but a new replica has none. The status page lists the errors.

      - alert: HeadgateNoRules
        expr: headgate_rules == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no rules"
          description: No rule limits anything. The status page shows where the replica looks for them.

      - alert: HeadgateExceptionsInDoubt
        expr: headgate_exception_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An edit of the rules may have ended or moved an exception on {{ $labels.instance }}"
          description: "`headgate exception list` shows each problem. Set the exception again, or remove it."

      # over_limit includes what shadow rules let through, and shadow_mode is absent until they do.
      - alert: HeadgateRuleRefusingMost
        expr: |
          sum by (job, domain, key1, key2) (
            rate(ratelimit_service_rate_limit_over_limit[5m]) - rate(ratelimit_service_rate_limit_shadow_mode[5m])
              or rate(ratelimit_service_rate_limit_over_limit[5m])
          )
            / (sum by (job, domain, key1, key2) (rate(ratelimit_service_rate_limit_total_hits[5m])) > 1)
            > 0.5
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            {{ $labels.key1 }} {{ $labels.key2 }} in {{ $labels.domain }}
            refuses {{ $value | humanizePercentage }} of its hits
          description: A client is flooding, or the limit is too low. `headgate refused` lists the clients.

      - alert: HeadgateMemoryStoreFull
        expr: increase(headgate_memory_evictions_total[15m]) + increase(headgate_memory_full_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for more counters"
          description: Live counts are being lost. Raise MEMORY_MAX_KEYS, or count in Redis.

      - alert: HeadgateStatsOverflow
        expr: increase(headgate_stats_overflow_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has more stat names than STATS_MAX_SERIES"
          description: Limits are not affected. Look for detailed_metric or value_to_metric on a key with many values.

      - alert: HeadgateTlsReloadFailed
        expr: increase(headgate_tls_reload_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not use a changed TLS file"
          description: The previous certificate stays in use, and will expire. The log names the file.
