# For `promtool test rules`. Each alert is quiet after 10 minutes, and fires after 25.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="windrose", instance="a"}', values: 1x10 0x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseDown }
      - eval_time: 25m
        alertname: WindroseDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, job: windrose }
            exp_annotations: { summary: "a cannot be scraped" }

  - interval: 1m
    input_series:
      - { series: 'windrose_endpoint_up{instance="a", service="www", endpoint="x"}', values: 1x10 0x20 }
      - { series: 'windrose_endpoint_drained{instance="a", service="www", endpoint="x"}', values: 0x30 }
      - { series: 'windrose_endpoint_up{instance="a", service="www", endpoint="y"}', values: 1x30 }
      - { series: 'windrose_endpoint_drained{instance="a", service="www", endpoint="y"}', values: 1x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseServiceDown }
      - eval_time: 25m
        alertname: WindroseServiceDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, service: www }
            exp_annotations: { summary: "www has no endpoint that is up and undrained, as seen by a" }

  - interval: 1m
    input_series:
      - { series: 'windrose_endpoint_up{instance="a", service="www", endpoint="x"}', values: 0x30 }
      - { series: 'windrose_endpoint_drained{instance="a", service="www", endpoint="x"}', values: 1x10 0x20 }
      - { series: 'windrose_endpoints{instance="a", state="down"}', values: 0x10 1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseEndpointDown }
      - eval_time: 25m
        alertname: WindroseEndpointDown
        exp_alerts:
          - exp_labels: { severity: warning, endpoint: x }
            exp_annotations: { summary: "x fails its checks, and is not drained" }

  # A server with `endpoint_metrics = false`.
  - interval: 1m
    input_series:
      - { series: 'windrose_service_down{instance="a", service="www"}', values: _x11 1x19 }
      - { series: 'windrose_endpoints{instance="a", state="down"}', values: 0x10 2x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseServiceDown }
      - { eval_time: 10m, alertname: WindroseEndpointDown }
      - eval_time: 25m
        alertname: WindroseServiceDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, service: www }
            exp_annotations: { summary: "www has no endpoint that is up and undrained, as seen by a" }
      - eval_time: 25m
        alertname: WindroseEndpointDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "An endpoint of a fails its checks, and is not drained" }

  - interval: 1m
    input_series:
      - { series: 'windrose_responses_total{instance="a", rcode="SERVFAIL"}', values: 0+5x10 100+50x20 }
      - { series: 'windrose_queries_total{instance="a"}', values: 0+1000x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseFailingQueries }
      - eval_time: 25m
        alertname: WindroseFailingQueries
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "a answers 5% of queries with SERVFAIL" }

  - interval: 1m
    input_series:
      - { series: 'windrose_fallback_answers_total{instance="a", service="www"}', values: 3x10 4+1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindrosePolicyFailing }
      - eval_time: 25m
        alertname: WindrosePolicyFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, service: www }
            exp_annotations: { summary: "A policy of www is failing, so a answers by weight" }

  - interval: 1m
    input_series:
      - { series: 'windrose_automatic_rollbacks_total{instance="a"}', values: 0x15 1x15 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseTrialRolledBack }
      - eval_time: 25m
        alertname: WindroseTrialRolledBack
        exp_alerts:
          - exp_labels: { severity: info, instance: a }
            exp_annotations: { summary: "a has rolled back a candidate that kept failing" }

  - interval: 1m
    input_series:
      - { series: 'windrose_last_reload_successful{instance="a"}', values: 1x8 0x22 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseReloadRefused }
      - eval_time: 25m
        alertname: WindroseReloadRefused
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The files of a have errors, and it would not start with them" }

  - interval: 1m
    input_series:
      - { series: 'windrose_agent_up{instance="a", site="fra", key="k"}', values: 0x30 }
      - { series: 'windrose_agent_up{instance="b", site="fra", key="k"}', values: 1x10 0x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseAgentLost }
      - eval_time: 25m
        alertname: WindroseAgentLost
        exp_alerts:
          - exp_labels: { severity: warning, site: fra, key: k }
            exp_annotations: { summary: "An agent of site fra is not connected to any name server" }

  - interval: 1m
    input_series:
      - { series: 'windrose_fleet_in_touch{instance="a"}', values: 1x9 0x21 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseNodeCutOff }
      - eval_time: 25m
        alertname: WindroseNodeCutOff
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has lost contact with the fleet" }

  - interval: 1m
    input_series:
      - { series: 'windrose_fleet_node_agrees{instance="a", node="b"}', values: 0x30 }
      - { series: 'windrose_fleet_node_up{instance="a", node="b"}', values: 0x10 1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseNodesDiffer }
      - eval_time: 25m
        alertname: WindroseNodesDiffer
        exp_alerts:
          - exp_labels: { severity: warning, node: b }
            exp_annotations: { summary: "Node b differs from others in its files, policies or drains" }

  - interval: 1m
    input_series:
      - { series: 'windrose_log_dropped_total{instance="a", log="audit"}', values: 3x10 4+1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseLogDropping }
      - eval_time: 25m
        alertname: WindroseLogDropping
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, log: audit }
            exp_annotations: { summary: "The audit log of a is dropping entries" }

  - interval: 1m
    input_series:
      - { series: 'windrose_history_writable{instance="a"}', values: 1x8 0x22 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseHistoryNotWritten }
      - eval_time: 25m
        alertname: WindroseHistoryNotWritten
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot write its history" }

  - interval: 1m
    input_series:
      - { series: 'windrose_panics_total{instance="a"}', values: 0x15 1x15 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindrosePanicked }
      - eval_time: 25m
        alertname: WindrosePanicked
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has lost a query to a bug" }

  - interval: 1m
    input_series:
      - { series: 'windrose_unsigned_zones{instance="a"}', values: 0x15 1x15 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseZoneUnsigned }
      - eval_time: 25m
        alertname: WindroseZoneUnsigned
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "a has no keys for a zone that should be signed" }

  - interval: 1m
    input_series:
      - { series: 'windrose_transfer_ok{instance="a", zone="example.com"}', values: 1x5 0x45 }
    alert_rule_test:
      - { eval_time: 25m, alertname: WindroseTransferFailing }
      - eval_time: 45m
        alertname: WindroseTransferFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, zone: example.com }
            exp_annotations: { summary: "a cannot refresh example.com" }

  - interval: 1m
    input_series:
      - { series: 'windrose_task_up{instance="a", task="history"}', values: 1x15 0x15 }
      - { series: 'windrose_task_up{instance="a", task="health"}', values: 1x9 0 1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseTaskDown }
      - eval_time: 25m
        alertname: WindroseTaskDown
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, task: history }
            exp_annotations: { summary: "The history task of a is down" }

  - interval: 1m
    input_series:
      - { series: 'windrose_task_restarts_total{instance="a", task="history"}', values: 0x15 1x30 }
      - { series: 'windrose_task_restarts_total{instance="a", task="health"}', values: 0x46 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WindroseTaskRestarted }
      - eval_time: 25m
        alertname: WindroseTaskRestarted
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, task: history }
            exp_annotations: { summary: "The history task of a failed and was restarted" }
      - { eval_time: 40m, alertname: WindroseTaskRestarted }

  # Server a is overloaded from minute 6 on. Server b has one burst of late checks in that minute.
  - interval: 1m
    input_series:
      - { series: 'windrose_checks_late_total{instance="a"}', values: 0x5 100+100x25 }
      - { series: 'windrose_checks_late_total{instance="b"}', values: 0x5 100x25 }
    alert_rule_test:
      - { eval_time: 9m, alertname: WindroseChecksLate }
      - eval_time: 17m
        alertname: WindroseChecksLate
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has more health checks than it can run on schedule" }

  - interval: 1m
    input_series:
      - { series: 'windrose_degraded{instance="a", kind="upstream"}', values: 0x2 1x10 }
      - { series: 'windrose_degraded{instance="a", kind="history"}', values: 1x13 }
      - { series: 'windrose_degraded{instance="a", kind="log"}', values: 0x13 }
    alert_rule_test:
      - { eval_time: 4m, alertname: WindroseDegraded }
      - eval_time: 6m
        alertname: WindroseDegraded
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: upstream }
            exp_annotations: { summary: "a is degraded (upstream), and `windrose status` gives the cause" }
