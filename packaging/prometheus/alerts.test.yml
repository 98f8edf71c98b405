# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: a short loss of the RIB is quiet, and a long one fires
    interval: 1m
    input_series:
      - {series: 'holdfast_fpm_connected{instance="r1"}', values: 1 0 1 1 0 0 0 0}
    alert_rule_test:
      - {eval_time: 2m, alertname: HoldfastNoRib}
      - {eval_time: 5m, alertname: HoldfastNoRib}
      - eval_time: 7m
        alertname: HoldfastNoRib
        exp_alerts:
          - exp_labels: {instance: r1, severity: critical}
            exp_annotations:
              summary: r1 has no RIB
              description: It forwards by its last routes. See `holdfast fpm stats`.
  - name: both families count towards the limit on routes
    interval: 1m
    input_series:
      - {series: 'holdfast_routes{instance="r1",family="ipv4"}', values: 50x20}
      - {series: 'holdfast_routes{instance="r1",family="ipv6"}', values: 10x9 45x10}
      - {series: 'holdfast_limit{instance="r1",name="routes"}', values: 100x20}
      - {series: 'holdfast_limit{instance="r1",name="groups"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: HoldfastNearRouteLimit}
      - eval_time: 19m
        alertname: HoldfastNearRouteLimit
        exp_alerts:
          - exp_labels: {instance: r1, severity: warning}
            exp_annotations:
              summary: r1 is near its limit on routes
              description: Further routes will be refused. Raise the limit.
  - name: a full ring is overload, and a blackhole route is not
    interval: 1m
    input_series:
      - {series: 'holdfast_drops_total{instance="r1",reason="rx_dropped"}', values: 0+6000x15}
      - {series: 'holdfast_drops_total{instance="r1",reason="blackhole"}', values: 0+6000x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: HoldfastOverloadDrops
        exp_alerts:
          - exp_labels: {instance: r1, reason: rx_dropped, severity: warning}
            exp_annotations:
              summary: "r1 loses packets: rx_dropped"
              description: See `holdfast drops`.
