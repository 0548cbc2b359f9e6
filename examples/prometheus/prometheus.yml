global:
  scrape_interval: 5s

scrape_configs:
  # The debug port always serves /metrics, so Headgate needs no setting for this.
  - job_name: headgate
    static_configs:
      - targets: ["headgate:6070"]
