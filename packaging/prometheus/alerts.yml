# Alerts for the scrape jobs `holdfastd` and `holdfast-rib`.
# Each expression ends in a comparison with its threshold.
groups:
  - name: holdfastd
    rules:
      - alert: HoldfastDown
        expr: up{job="holdfastd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "holdfastd on {{ $labels.instance }} does not answer"
          description: "See `systemctl status holdfastd`."
      - alert: HoldfastNotReady
        expr: holdfast_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready to forward"
          description: "Its /readyz says why."
      - alert: HoldfastPortDown
        expr: holdfast_port_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} is down"
          description: "See `holdfast link`."
      - alert: HoldfastNoRib
        expr: holdfast_fpm_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no RIB"
          description: "It forwards by its last routes. See `holdfast fpm stats`."
      - alert: HoldfastUpdatesRefused
        expr: increase(holdfast_fpm_refused_messages_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused updates: {{ $labels.cause }}"
          description: "The log names them, and `holdfast check` shows what differs."
      - alert: HoldfastFramesDamaged
        expr: increase(holdfast_fpm_damaged_frames_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not read FPM frames: {{ $labels.cause }}"
          description: "`holdfast check` shows what differs."
      - alert: HoldfastRoutesHeld
        expr: holdfast_held_routes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Routes on {{ $labels.instance }} wait for a next hop"
          description: "The RIB named an id that it never defined."
      - alert: HoldfastRoutesStale
        expr: holdfast_stale_routes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Routes on {{ $labels.instance }} are from an earlier connection"
          description: "See `holdfast fpm stats`."
      - alert: HoldfastNearRouteLimit
        expr: sum without (family) (holdfast_routes) / ignoring (name) holdfast_limit{name="routes"} > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on routes"
          description: "Further routes will be refused. Raise the limit."
      - alert: HoldfastOverloadDrops
        expr: rate(holdfast_drops_total{reason=~"rx_dropped|tx_dropped|slow_path_full|hold_full"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses packets: {{ $labels.reason }}"
          description: "See `holdfast drops`."
      - alert: HoldfastWorkerSaturated
        expr: rate(holdfast_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The worker on CPU {{ $labels.cpu }} of {{ $labels.instance }} is saturated"
          description: "Add workers and queues."
      - alert: HoldfastTableUnbalanced
        expr: holdfast_longest_unbalanced_seconds > 3600
        labels: {severity: info}
        annotations:
          summary: "A bucket table on {{ $labels.instance }} has been unbalanced for an hour"
          description: "Busy buckets keep a member from its share. Turn `handover` on for its routes; rebalancing would move their flows."
      - alert: HoldfastFlowsMoved
        expr: increase(holdfast_bucket_migrations_total{cause=~"unbalanced_timer|consistent"}[10m]) > 0
        labels: {severity: info}
        annotations:
          summary: "Busy buckets moved without handover on {{ $labels.instance }}: {{ $labels.cause }}"
          description: "Their flows changed member. Turn `handover` on for their routes."
      - alert: HoldfastTableCapHit
        expr: increase(holdfast_bucket_table_cap_hits_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} met its cap on bucket tables"
          description: "Flows may have moved. Raise `bucket-memory`, and remove `max-extra-tables`."
      - alert: HoldfastUpdatesAwaitRoom
        expr: holdfast_updates_awaiting_room > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Updates on {{ $labels.instance }} wait for bucket memory"
          description: "Their routes forward as before, or not at all if new. Raise `bucket-memory` and reload."
      # Routers are compared within a job. If one job has several sites, add their label to each list.
      - alert: HoldfastRoutersDiffer
        expr: >-
          (max by (job, table, prefix) (holdfast_service_fingerprint)
          - min by (job, table, prefix) (holdfast_service_fingerprint)
          and on (job, table, prefix) holdfast_service_fingerprint{mode="consistent"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Routers send the flows of {{ $labels.prefix }} to different servers"
          description: "A flow that changes router may break. Compare `holdfast nexthop table show route {{ $labels.prefix }}` on each, and make the settings, members and drains the same."
      - alert: HoldfastHandoverStalled
        expr: holdfast_stalled_buckets > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Handovers on {{ $labels.instance }} have stalled"
          description: "New flows stay with the previous member. Look for a flood in `holdfast nexthop pin show`, or raise `pins` and restart."
      - alert: HoldfastHandoverCutShort
        expr: increase(holdfast_handovers_cut_short_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The unbalanced timer ended stalled handovers on {{ $labels.instance }}"
          description: "Flows with no pin changed member. Raise `pins` and restart, or set `unbalanced-timer` to 0."
      - alert: HoldfastNearPinLimit
        expr: holdfast_pins / ignoring (name) holdfast_limit{name="pins"} > 0.8
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its limit on pins"
          description: "Handovers will stall. Change fewer servers at a time, or raise `pins` and restart."
      - alert: HoldfastNoMemoryForPins
        expr: increase(holdfast_pin_memory_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds no memory for more pins"
          description: "Handovers will stall. Free memory, or space in its run directory."
      - alert: HoldfastStateNotSaved
        expr: increase(holdfast_state_file_events_total{event="save_failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its state file"
          description: "A restart would move flows and forget the drains. The log has the cause."
  - name: holdfast-rib
    rules:
      - alert: HoldfastRibDown
        expr: up{job="holdfast-rib"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "holdfast-rib on {{ $labels.instance }} does not answer"
          description: "See `systemctl status holdfast-rib`."
      - alert: HoldfastRibPeerDown
        expr: holdfast_rib_fpm_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the dataplane {{ $labels.peer }}"
          description: "See `holdfast rib show fpm counters`."
      - alert: HoldfastRibBacklog
        expr: holdfast_rib_fpm_backlog > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The dataplane {{ $labels.peer }} lags behind {{ $labels.instance }}"
          description: "See `holdfast rib show fpm counters`."
      - alert: HoldfastRibLinuxErrors
        expr: increase(holdfast_rib_linux_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Linux refused routes from {{ $labels.instance }}"
          description: "`holdfast rib show ip route` marks them with r."
      - alert: HoldfastRibReloadFailed
        expr: increase(holdfast_rib_failed_reloads_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file"
          description: "The log names the line."
      - alert: HoldfastReloadRefused
        expr: increase(holdfast_reloads_total{outcome="refused"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file"
          description: "The log names the line."
      - alert: HoldfastRibSnmpDown
        expr: holdfast_rib_agentx_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session with snmpd"
          description: "The log has the cause."
