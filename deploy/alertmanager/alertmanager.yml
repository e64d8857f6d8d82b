# As it stands, this tells nobody. Give the receiver your mail server, chat or pager.
route:
  receiver: on-call
  group_by: [alertname, site]
  group_wait: 30s
  group_interval: 1m
  repeat_interval: 12h

receivers:
  - name: on-call
    # email_configs:
    #   - to: on-call@example.org
    #     from: streamd@example.org
    #     smarthost: mail.example.org:587
    #     send_resolved: true
