global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]
  # The daemon sends its alarms to Alertmanager itself. Remove this if its `notify` does not.
  alert_relabel_configs:
    - {source_labels: [alertname], regex: StreamdAlarm, action: drop}

scrape_configs:
  # The rules and the dashboard know the daemon by this job name.
  - job_name: streamd
    static_configs:
      - targets: ["streamd:9480"]
