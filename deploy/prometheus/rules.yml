# One job is one cache: any number of proxies, and one scaler that reports cost.
# Hours are policy time. While it stands still, `> 0` leaves a gap where 0 / 0 would be NaN.
groups:
  - name: ebbcache-records
    rules:
      - record: job:ebbcache_policy_time_seconds:rate5m
        expr: sum by (job) (rate(ebbcache_policy_time_seconds_total[5m]))
      - record: job:ebbcache_cost:per_hour5m
        expr: >
          3600 * sum by (job) (rate(ebbcache_cost_total[5m]))
          / (job:ebbcache_policy_time_seconds:rate5m > 0)
      - record: job:ebbcache_memory_cost:per_hour5m
        expr: >
          3600 * sum by (job) (rate(ebbcache_memory_cost_total[5m]))
          / (job:ebbcache_policy_time_seconds:rate5m > 0)
      - record: job:ebbcache_miss_cost:per_hour5m
        expr: >
          3600 * sum by (job) (rate(ebbcache_miss_cost_total[5m]))
          / (job:ebbcache_policy_time_seconds:rate5m > 0)
      - record: job:ebbcache_hits:ratio_rate5m
        expr: >
          sum by (job) (rate(ebbcache_hits_total[5m]))
          / (sum by (job) (rate(ebbcache_hits_total[5m]) + rate(ebbcache_misses_total[5m])) > 0)
      # The estimates are gauges, so a window that holds a restart says nothing.
      - record: job_baseline:ebbcache_estimated_cost:ratio1d
        expr: >
          max by (job, baseline) (
            delta(ebbcache_estimated_managed_cost[1d])
            / ignoring (baseline) group_right () (delta(ebbcache_estimated_baseline_cost[1d]) > 0)
            and ignoring (baseline) resets(ebbcache_policy_time_seconds_total[1d]) == 0
            and ignoring (baseline) ebbcache_policy_time_seconds_total
          )

  - name: ebbcache-alerts
    rules:
      - alert: EbbcacheDown
        expr: up{job="ebbcache"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: EbbcacheBackendDown
        expr: min by (job, backend) (ebbcache_backend_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.backend }} cannot be reached, or is busy. Requests for its keys fail."
      - alert: EbbcachePoolAtMaximum
        expr: >
          max by (job) (ebbcache_instances_wanted) > max by (job) (ebbcache_instances_max)
          and max by (job) (ebbcache_instances_running) >= max by (job) (ebbcache_instances_max)
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} instances would pay for themselves. Raise pool.max_instances."
      # A whole day, as an elastic pool may rightly cost more than a fixed one at the peak.
      - alert: EbbcacheCostAboveBaseline
        expr: >
          job_baseline:ebbcache_estimated_cost:ratio1d{baseline="today"} > 1.05
          and on (job) max by (job) (ebbcache_policy_time_seconds_total) >= 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The cost is an estimated {{ $value | humanizePercentage }} of the fixed cache's."
      - alert: EbbcacheScalerStuck
        expr: max by (job) (ebbcache_decision_overdue_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A scaling decision is overdue. Routing goes on; see the log."
      - alert: EbbcacheScalerAbsent
        expr: count by (job) (ebbcache_requests_total) unless count by (job) (ebbcache_cost_total)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Proxies are serving, but no scaler is active."
      - alert: EbbcacheResizeStuck
        expr: >
          max by (job) (ebbcache_resizing) == 1
          or sum by (job) (increase(ebbcache_resize_failures_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A resize has run or failed for 30 minutes. See `ebbcache status`."
      - alert: EbbcacheJobFailing
        expr: max by (job, instance) (ebbcache_failing_jobs) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A background job of {{ $labels.instance }} keeps failing. See `ebbcache status`."
      # One event is enough for the next three. `increase` misses what came before a series' first
      # sample, so a new series that starts above zero counts too.
      - alert: EbbcacheKeysLost
        expr: >
          sum by (job, cause) (
            increase(ebbcache_losses_total[15m]) > 0
            or (ebbcache_losses_total > 0
                unless last_over_time(ebbcache_losses_total[1h] offset 15m))
          )
        labels: {severity: critical}
        annotations:
          summary: "Keys that may not be cache entries were lost ({{ $labels.cause }})."
      - alert: EbbcacheWritesRefused
        expr: >
          sum by (job) (
            increase(ebbcache_refused_writes_total[15m]) > 0
            or (ebbcache_refused_writes_total > 0
                unless last_over_time(ebbcache_refused_writes_total[1h] offset 15m))
          )
        labels: {severity: critical}
        annotations:
          summary: "Writes got OOM, as the pool is full of keys that may not be evicted."
      - alert: EbbcacheResizeRefused
        expr: >
          sum by (job) (
            increase(ebbcache_resize_refusals_total[15m]) > 0
            or (ebbcache_resize_refusals_total > 0
                unless last_over_time(ebbcache_resize_refusals_total[1h] offset 15m))
          )
        labels: {severity: warning}
        annotations:
          summary: "A resize was refused, as keys that must stay would not fit."
