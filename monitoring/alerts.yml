# Alert rules for Prometheus. They expect the job that scrapes Windrose to be named windrose.
groups:
  - name: windrose
    rules:
      - alert: WindroseDown
        expr: up{job="windrose"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: WindroseServiceDown
        expr: >
          sum by (instance, service) (windrose_endpoint_up * (1 - windrose_endpoint_drained)) == 0
            or max by (instance, service) (windrose_service_down)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.service }} has no endpoint that is up and undrained, as seen by {{ $labels.instance }}"

      # The second part is for servers with `endpoint_metrics = false`.
      - alert: WindroseEndpointDown
        expr: >
          count by (endpoint) (windrose_endpoint_up == 0 and windrose_endpoint_drained == 0)
            or sum by (instance) (windrose_endpoints{state="down"} > 0 unless on (instance) windrose_endpoint_up)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.endpoint (print \"An endpoint of \" $labels.instance) }} fails its checks, and is not drained"

      - alert: WindroseFailingQueries
        expr: >
          sum by (instance) (rate(windrose_responses_total{rcode="SERVFAIL"}[5m]))
            / sum by (instance) (rate(windrose_queries_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} answers {{ $value | humanizePercentage }} of queries with SERVFAIL"

      - alert: WindrosePolicyFailing
        expr: rate(windrose_fallback_answers_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A policy of {{ $labels.service }} is failing, so {{ $labels.instance }} answers by weight"

      - alert: WindroseTrialRolledBack
        expr: increase(windrose_automatic_rollbacks_total[15m]) > 0
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has rolled back a candidate that kept failing"

      - alert: WindroseReloadRefused
        expr: windrose_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The files of {{ $labels.instance }} have errors, and it would not start with them"

      - alert: WindroseAgentLost
        expr: max by (site, key) (windrose_agent_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An agent of site {{ $labels.site }} is not connected to any name server"

      - alert: WindroseNodeCutOff
        expr: windrose_fleet_in_touch == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost contact with the fleet"

      - alert: WindroseNodesDiffer
        expr: count by (node) (windrose_fleet_node_agrees == 0 and windrose_fleet_node_up == 1)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} differs from others in its files, policies or drains"

      - alert: WindroseLogDropping
        expr: rate(windrose_log_dropped_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.log }} log of {{ $labels.instance }} is dropping entries"

      - alert: WindroseHistoryNotWritten
        expr: windrose_history_writable == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its history"

      - alert: WindroseZoneUnsigned
        expr: windrose_unsigned_zones > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no keys for a zone that should be signed"

      - alert: WindroseTransferFailing
        expr: windrose_transfer_ok == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot refresh {{ $labels.zone }}"

      - alert: WindrosePanicked
        expr: increase(windrose_panics_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost a query to a bug"

      - alert: WindroseTaskDown
        expr: windrose_task_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.task }} task of {{ $labels.instance }} is down"

      - alert: WindroseTaskRestarted
        expr: increase(windrose_task_restarts_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.task }} task of {{ $labels.instance }} failed and was restarted"

      # The duration is longer than the rate's window, so that one burst of late checks does not fire it.
      - alert: WindroseChecksLate
        expr: rate(windrose_checks_late_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has more health checks than it can run on schedule"

      # The kinds that are left out have rules of their own above.
      - alert: WindroseDegraded
        expr: windrose_degraded{kind!~"task|late_checks|unsigned_zone|transfer|history"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is degraded ({{ $labels.kind }}), and `windrose status` gives the cause"
