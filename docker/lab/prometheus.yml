global:
  scrape_interval: 2s
  evaluation_interval: 10s

rule_files:
  - /usr/share/holdfast/prometheus/alerts.yml

scrape_configs:
  - job_name: holdfastd
    static_configs:
      - targets: ["127.0.0.1:9620"]
