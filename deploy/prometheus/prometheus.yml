global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

# Alerts show in Grafana. To have them sent to someone, name your Alertmanager under `alerting`.

scrape_configs:
  # The rules and the dashboard know the daemon by this job name.
  - job_name: streamd
    static_configs:
      - targets: ["streamd:9480"]
