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
  - name: routers may differ while an update spreads, and for ever outside consistent mode
    interval: 1m
    input_series:
      - {series: 'holdfast_service_fingerprint{job="a",instance="r1",table="254",prefix="203.0.113.1/32",mode="consistent"}', values: 1 2x20}
      - {series: 'holdfast_service_fingerprint{job="a",instance="r2",table="254",prefix="203.0.113.1/32",mode="consistent"}', values: 1 1 1 2x5 3x12}
      - {series: 'holdfast_service_fingerprint{job="a",instance="r1",table="254",prefix="203.0.113.2/32",mode="resilient"}', values: 4x20}
      - {series: 'holdfast_service_fingerprint{job="a",instance="r2",table="254",prefix="203.0.113.2/32",mode="resilient"}', values: 5x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: HoldfastRoutersDiffer}
      - {eval_time: 8m, alertname: HoldfastRoutersDiffer}
      - {eval_time: 13m, alertname: HoldfastRoutersDiffer}
      - eval_time: 15m
        alertname: HoldfastRoutersDiffer
        exp_alerts:
          - exp_labels: {job: a, table: "254", prefix: 203.0.113.1/32, severity: warning}
            exp_annotations:
              summary: "Routers send the flows of 203.0.113.1/32 to different servers"
              description: "A flow that changes router may break. Compare `holdfast nexthop table show route 203.0.113.1/32` on each, and make the settings, members and drains the same."
  - name: pins fill their room, handovers stall, and then they are cut short
    interval: 1m
    input_series:
      - {series: 'holdfast_limit{instance="r1",name="pins"}', values: 100x12}
      - {series: 'holdfast_limit{instance="r1",name="routes"}', values: 1x12}
      - {series: 'holdfast_pins{instance="r1"}', values: 50x2 90x9}
      - {series: 'holdfast_stalled_buckets{instance="r1"}', values: 0x4 7x4 0x2}
      - {series: 'holdfast_handovers_cut_short_total{instance="r1"}', values: 0x9 7x2}
    alert_rule_test:
      - {eval_time: 2m, alertname: HoldfastNearPinLimit}
      - eval_time: 4m
        alertname: HoldfastNearPinLimit
        exp_alerts:
          - exp_labels: {instance: r1, severity: warning}
            exp_annotations:
              summary: "r1 is near its limit on pins"
              description: "Handovers will stall. Change fewer servers at a time, or raise `pins` and restart."
      - {eval_time: 4m, alertname: HoldfastHandoverStalled}
      - eval_time: 7m
        alertname: HoldfastHandoverStalled
        exp_alerts:
          - exp_labels: {instance: r1, severity: warning}
            exp_annotations:
              summary: "Handovers on r1 have stalled"
              description: "New flows stay with the previous member. Look for a flood in `holdfast nexthop pin show`, or raise `pins` and restart."
      - {eval_time: 9m, alertname: HoldfastHandoverCutShort}
      - eval_time: 11m
        alertname: HoldfastHandoverCutShort
        exp_alerts:
          - exp_labels: {instance: r1, severity: warning}
            exp_annotations:
              summary: "The unbalanced timer ended stalled handovers on r1"
              description: "Flows with no pin changed member. Raise `pins` and restart, or set `unbalanced-timer` to 0."
  - name: memory runs out, for a moment and then for long
    interval: 1m
    input_series:
      - {series: 'holdfast_updates_awaiting_room{instance="r1"}', values: 0 3 0 3x5}
      - {series: 'holdfast_pin_memory_failures_total{instance="r1"}', values: 0x3 1x4}
    alert_rule_test:
      - {eval_time: 1m, alertname: HoldfastUpdatesAwaitRoom}
      - eval_time: 6m
        alertname: HoldfastUpdatesAwaitRoom
        exp_alerts:
          - exp_labels: {instance: r1, severity: critical}
            exp_annotations:
              summary: "Updates on r1 wait for bucket memory"
              description: "Their routes forward as before, or not at all if new. Raise `bucket-memory` and reload."
      - {eval_time: 3m, alertname: HoldfastNoMemoryForPins}
      - eval_time: 5m
        alertname: HoldfastNoMemoryForPins
        exp_alerts:
          - exp_labels: {instance: r1, severity: warning}
            exp_annotations:
              summary: "r1 finds no memory for more pins"
              description: "Handovers will stall. Free memory, or space in its run directory."
  - name: a handover moves no flow, and consistent mode without one does
    interval: 1m
    input_series:
      - {series: 'holdfast_bucket_migrations_total{instance="r1",cause="handover"}', values: 0+9x5}
      - {series: 'holdfast_bucket_migrations_total{instance="r1",cause="consistent"}', values: 0+9x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: HoldfastFlowsMoved
        exp_alerts:
          - exp_labels: {instance: r1, cause: consistent, severity: info}
            exp_annotations:
              summary: "Busy buckets moved without handover on r1: consistent"
              description: "Their flows changed member. Turn `handover` on for their routes."
