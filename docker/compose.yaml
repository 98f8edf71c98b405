# A client reaches three anycast servers at 203.0.113.1, through a router of FRR and Holdfast.
#
#   client -- 198.18.0.0/24 -- frr, holdfast, prometheus -- 198.18.1.0/24 -- server x 3

x-lab: &lab
  build:
    context: ..
    dockerfile: docker/Dockerfile
    target: lab
    args:
      BASE: ${BASE:-debian:bookworm-slim}
  init: true
  volumes: ["./lab:/lab:ro"]

x-frr: &frr
  <<: *lab
  # FRR's daemons do not start without these.
  cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]

services:
  # It owns the router's network namespace, so that holdfast can restart.
  frr:
    <<: *frr
    command: [/lab/start-frr, /lab/router.conf, -M, dplane_fpm_nl]
    # Linux forwards nothing, so whatever arrives went through Holdfast.
    sysctls:
      net.ipv4.ip_forward: 0
    networks:
      clients:
        ipv4_address: 198.18.0.2
      servers:
        ipv4_address: 198.18.1.2
    ports: ["127.0.0.1:9090:9090"]

  holdfast:
    <<: *lab
    command: [holdfastd, --config, /lab/holdfastd.toml]
    network_mode: service:frr
    cap_add: [NET_ADMIN, NET_RAW, BPF, PERFMON, IPC_LOCK, SYS_NICE]
    restart: on-failure

  prometheus:
    <<: *lab
    command: [prometheus, --config.file=/lab/prometheus.yml, --storage.tsdb.path=/tmp/prometheus]
    network_mode: service:frr
    user: prometheus

  server:
    <<: *frr
    command: [/lab/start-frr, /lab/server.conf]
    networks: [servers]
    deploy:
      replicas: 3

  client:
    <<: *frr
    command: [/lab/start-frr, /lab/client.conf]
    networks: [clients]

# Without masquerading, the host leaves the addresses of routed packets alone.
networks:
  clients:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: "false"
    ipam:
      config:
        - {subnet: 198.18.0.0/24, ip_range: 198.18.0.128/25, gateway: 198.18.0.1}
  servers:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: "false"
    ipam:
      config:
        - {subnet: 198.18.1.0/24, ip_range: 198.18.1.128/25, gateway: 198.18.1.1}
