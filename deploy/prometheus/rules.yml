# Severities are streamd's own: low, medium, high and critical.
groups:
  - name: streamd-plant
    rules:
      # One alert for each active alarm, with its severity. Acknowledging does not raise it anew,
      # and shelving ends it. StreamdDisconnected stands for the connection alarm.
      # While the daemon does not answer, the alerts that were firing go on, and no others.
      - alert: StreamdAlarm
        expr: |
          max without (state) (streamd_alarm_state{state=~"unacknowledged|acknowledged", kind!="connection"})
            or (max without (alertname, alertstate) (ALERTS{alertname="StreamdAlarm"}) and on (job, instance) up == 0)
        annotations:
          summary: >-
            {{ $labels.kind }} alarm on {{ $labels.subject }}
            {{- range printf "topk(1, last_over_time(streamd_alarm_message_time_seconds{instance=%q, kind=%q, subject=%q}[1h]))" $labels.instance $labels.kind $labels.subject | query -}}
            : {{ .Labels.message }} {{ .Labels.link }}{{ end }}

  - name: streamd-daemon
    rules:
      - alert: StreamdDown
        expr: up{job="streamd"} == 0 or absent(up{job="streamd"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: streamd does not answer, so nothing watches the plant

      - alert: StreamdIntakePaused
        expr: streamd_intake_paused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: streamd takes no samples; /healthz says why

      - alert: StreamdDisconnected
        expr: streamd_mqtt_connected == 0
        for: 2m
        labels: {severity: high}
        annotations:
          summary: streamd has no connection to its broker; /readyz says why

      - alert: StreamdNotSubscribed
        expr: streamd_mqtt_subscribed == 0 and streamd_mqtt_connected == 1
        for: 2m
        labels: {severity: high}
        annotations:
          summary: A subscription is refused, or the Sparkplug connection is down; /readyz says which

      - alert: StreamdReconnecting
        expr: increase(streamd_mqtt_connects_total[10m]) > 5
        labels: {severity: medium}
        annotations:
          summary: streamd keeps reconnecting; another client may have the same client_id

      - alert: StreamdRestarting
        expr: changes(process_start_time_seconds{job="streamd"}[15m]) > 2
        labels: {severity: high}
        annotations:
          summary: streamd keeps restarting; see its log

      # Two hours suit a plant that reports hourly. Shorten it for a faster one.
      - alert: StreamdNoSamples
        expr: rate(streamd_samples_total[5m]) == 0 and streamd_mqtt_subscribed == 1 and streamd_intake_paused == 0
        for: 2h
        labels: {severity: high}
        annotations:
          summary: No sample has been used for two hours; check the topics and the broker's access rules

      # Repeats are left out: a gateway may send an unchanged sample at every poll.
      - alert: StreamdRejectingSamples
        expr: |
          rate(streamd_samples_rejected_total{reason!="duplicate"}[15m])
            > ignoring (reason) group_left () 0.1 * rate(streamd_samples_total[15m])
        for: 20m
        labels: {severity: medium}
        annotations:
          summary: "Many samples are rejected as {{ $labels.reason }}; the log has examples"

      - alert: StreamdFallingBehind
        expr: streamd_pending_steps > 10
        for: 15m
        labels: {severity: medium}
        annotations:
          summary: "Model {{ $labels.model }} does not keep up with its steps"

      - alert: StreamdResultsWaiting
        expr: streamd_outbox_messages > 10000 and streamd_mqtt_connected == 1
        for: 15m
        labels: {severity: medium}
        annotations:
          summary: The broker takes results more slowly than streamd makes them

      - alert: StreamdResultsRefused
        expr: increase(streamd_publish_refused_total[10m]) > 0
        labels: {severity: high}
        annotations:
          summary: The broker refuses results; check its access rules and size limit

      - alert: StreamdCannotNotify
        expr: streamd_destinations_failing > 0
        for: 10m
        labels: {severity: high}
        annotations:
          summary: Notifications are not being delivered; the log says to which destination

      - alert: StreamdWorkerDied
        expr: increase(streamd_worker_deaths_total[15m]) > 0
        labels: {severity: medium}
        annotations:
          summary: A worker died in a step, perhaps for lack of memory

      - alert: StreamdConfigRefused
        expr: streamd_config_valid == 0
        for: 5m
        labels: {severity: medium}
        annotations:
          summary: The last reload was refused, and the next start will fail; run streamd check
