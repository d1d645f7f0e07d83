# promtool test rules rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: an hour costs the same at any replay speed, and nothing is said while time stands still
    interval: 1m
    input_series:
      - {series: 'ebbcache_policy_time_seconds_total{job="wall"}', values: 0+60x20}
      - {series: 'ebbcache_cost_total{job="wall"}', values: 0+1x20}
      - {series: 'ebbcache_policy_time_seconds_total{job="replay"}', values: 0+3840x10 38400x10}
      - {series: 'ebbcache_cost_total{job="replay"}', values: 0+64x10 640+1x10}
    promql_expr_test:
      - expr: round(job:ebbcache_cost:per_hour5m, 0.5)
        eval_time: 10m
        exp_samples:
          - {labels: '{job="wall"}', value: 60}
          - {labels: '{job="replay"}', value: 60}
      - expr: round(job:ebbcache_cost:per_hour5m, 0.5)
        eval_time: 20m
        exp_samples:
          - {labels: '{job="wall"}', value: 60}

  - name: a change of active scaler leaves the cost of an hour alone
    interval: 1m
    input_series:
      - {series: 'ebbcache_policy_time_seconds_total{job="j",instance="a"}', values: 0+60x10 stale}
      - {series: 'ebbcache_cost_total{job="j",instance="a"}', values: 0+1x10 stale}
      - {series: 'ebbcache_policy_time_seconds_total{job="j",instance="b"}', values: _x11 0+60x9}
      - {series: 'ebbcache_cost_total{job="j",instance="b"}', values: _x11 0+1x9}
    promql_expr_test:
      - expr: round(job:ebbcache_cost:per_hour5m, 0.5)
        eval_time: 13m
        exp_samples:
          - {labels: '{job="j"}', value: 60}

  - name: a backend that two proxies cannot reach is one alert, and a blip is none
    interval: 1m
    input_series:
      - {series: 'ebbcache_backend_up{job="j",instance="a",backend="r0"}', values: 1 0 1 0x5}
      - {series: 'ebbcache_backend_up{job="j",instance="b",backend="r0"}', values: 1 1 1 0x5}
      - {series: 'ebbcache_backend_up{job="j",instance="a",backend="r1"}', values: 1x8}
      - {series: 'up{job="ebbcache",instance="c"}', values: 1 0x7}
    alert_rule_test:
      - {alertname: EbbcacheBackendDown, eval_time: 1m}
      - alertname: EbbcacheBackendDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: j, backend: r0, severity: critical}
            exp_annotations:
              summary: r0 cannot be reached, or is busy. Requests for its keys fail.
      - alertname: EbbcacheDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: ebbcache, instance: c, severity: critical}
            exp_annotations: {summary: c does not answer scrapes.}

  - name: a full pool alerts only if more is wanted
    interval: 5m
    input_series:
      - {series: 'ebbcache_instances_max{job="j"}', values: 8x72}
      - {series: 'ebbcache_instances_running{job="j"}', values: 8x72}
      - {series: 'ebbcache_instances_wanted{job="j"}', values: 8x36 11x36}
    alert_rule_test:
      - {alertname: EbbcachePoolAtMaximum, eval_time: 3h}
      - alertname: EbbcachePoolAtMaximum
        eval_time: 6h
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: 11 instances would pay for themselves. Raise pool.max_instances.

  - name: cost is judged after a day, against today's size
    interval: 5m
    input_series:
      - {series: 'ebbcache_policy_time_seconds_total{job="dear"}', values: 0+300x320}
      - {series: 'ebbcache_estimated_managed_cost{job="dear"}', values: 0+12x320}
      - {series: 'ebbcache_estimated_baseline_cost{job="dear",baseline="today"}', values: 0+10x320}
      - {series: 'ebbcache_policy_time_seconds_total{job="cheap"}', values: 0+300x320}
      - {series: 'ebbcache_estimated_managed_cost{job="cheap"}', values: 0+8x320}
      - {series: 'ebbcache_estimated_baseline_cost{job="cheap",baseline="today"}', values: 0+10x320}
      - {series: 'ebbcache_estimated_baseline_cost{job="cheap",baseline="best"}', values: 0+7x320}
    alert_rule_test:
      - {alertname: EbbcacheCostAboveBaseline, eval_time: 12h}
      - alertname: EbbcacheCostAboveBaseline
        eval_time: 26h
        exp_alerts:
          - exp_labels: {job: dear, baseline: today, severity: warning}
            exp_annotations: {summary: The cost is an estimated 120% of the fixed cache's.}

  - name: a scaler that is late, missing or cannot finish a resize
    interval: 1m
    input_series:
      - {series: 'ebbcache_decision_overdue_seconds{job="j"}', values: 0x10 60+60x30}
      - {series: 'ebbcache_requests_total{job="j",instance="proxy"}', values: 0+5x40}
      - {series: 'ebbcache_cost_total{job="j",instance="scaler"}', values: 0+1x10 stale}
      - {series: 'ebbcache_resizing{job="j"}', values: 1x40}
      - {series: 'ebbcache_resize_failures_total{job="failing"}', values: 0+1x40}
      - {series: 'ebbcache_resize_failures_total{job="once"}', values: 0 1x39}
    alert_rule_test:
      - {alertname: EbbcacheScalerStuck, eval_time: 10m}
      - {alertname: EbbcacheScalerAbsent, eval_time: 10m}
      - {alertname: EbbcacheResizeStuck, eval_time: 10m}
      - alertname: EbbcacheScalerStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations: {summary: A scaling decision is overdue. Routing goes on; see the log.}
      - alertname: EbbcacheScalerAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations: {summary: "Proxies are serving, but no scaler is active."}
      - alertname: EbbcacheResizeStuck
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations: &resize
              summary: A resize has run or failed for 30 minutes. See `ebbcache status`.
          - exp_labels: {job: failing, severity: warning}
            exp_annotations: *resize

  - name: one loss alerts for a while, even if it came before the first scrape
    interval: 1m
    input_series:
      - {series: 'ebbcache_losses_total{job="j",cause="pool_full"}', values: 0x19 1x40}
      - {series: 'ebbcache_losses_total{job="j",cause="discarded"}', values: _x20 1x40}
      - {series: 'ebbcache_losses_total{job="j",cause="instance_lost"}', values: 0x60}
      - {series: 'ebbcache_losses_total{job="gap",cause="discarded"}', values: 3x20 stale _x9 3x30}
    alert_rule_test:
      - {alertname: EbbcacheKeysLost, eval_time: 19m}
      - alertname: EbbcacheKeysLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, cause: pool_full, severity: critical}
            exp_annotations: {summary: Keys that may not be cache entries were lost (pool_full).}
          - exp_labels: {job: j, cause: discarded, severity: critical}
            exp_annotations: {summary: Keys that may not be cache entries were lost (discarded).}
      - {alertname: EbbcacheKeysLost, eval_time: 42m}

  - name: refusals alert at once, and a failing job if it does not recover
    interval: 1m
    input_series:
      - {series: 'ebbcache_refused_writes_total{job="j",instance="a"}', values: 0x4 1x30}
      - {series: 'ebbcache_refused_writes_total{job="j",instance="b"}', values: _x5 7x30}
      - {series: 'ebbcache_resize_refusals_total{job="j"}', values: 0x4 1x30}
      - {series: 'ebbcache_failing_jobs{job="j",instance="a"}', values: 0 1 0 1x10}
    alert_rule_test:
      - {alertname: EbbcacheWritesRefused, eval_time: 4m}
      - {alertname: EbbcacheResizeRefused, eval_time: 4m}
      - {alertname: EbbcacheJobFailing, eval_time: 4m}
      - alertname: EbbcacheWritesRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: j, severity: critical}
            exp_annotations:
              summary: Writes got OOM, as the pool is full of keys that may not be evicted.
      - alertname: EbbcacheResizeRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: A resize was refused, as keys that must stay would not fit.
      - alertname: EbbcacheJobFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: j, instance: a, severity: warning}
            exp_annotations: {summary: A background job of a keeps failing. See `ebbcache status`.}
      - {alertname: EbbcacheWritesRefused, eval_time: 30m}
