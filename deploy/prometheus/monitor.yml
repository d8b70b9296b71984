# Prometheus's settings beside `stopwise monitor`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
  - series.yml
scrape_configs:
  - job_name: stopwise
    # So that a band keeps the job and instance of its own series.
    honor_labels: true
    static_configs:
      - targets: ["stopwise:9108"]
  - job_name: prometheus
    static_configs:
      - targets: ["localhost:9090"]
alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
