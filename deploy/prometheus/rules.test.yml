# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: an alarm alerts until it is shelved or has returned
    interval: 1m
    input_series:
      - {series: 'streamd_alarm_state{kind="leak", subject="town", severity="critical", state="unacknowledged"}', values: _ 1 1 stale}
      - {series: 'streamd_alarm_state{kind="leak", subject="town", severity="critical", state="acknowledged"}', values: _ _ _ 1 1 stale}
      - {series: 'streamd_alarm_state{kind="leak", subject="town", severity="critical", state="shelved"}', values: _ _ _ _ _ 1 1 stale}
      - {series: 'streamd_alarm_state{kind="leak", subject="town", severity="critical", state="returned-unacknowledged"}', values: _ _ _ _ _ _ _ 1 1}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamdAlarm, exp_alerts: []}
      - eval_time: 1m
        alertname: StreamdAlarm
        exp_alerts:
          - exp_labels: {kind: leak, subject: town, severity: critical}
            exp_annotations:
              summary: leak alarm on town
      - eval_time: 4m
        alertname: StreamdAlarm
        exp_alerts:
          - exp_labels: {kind: leak, subject: town, severity: critical}
            exp_annotations:
              summary: leak alarm on town
      - {eval_time: 5m, alertname: StreamdAlarm, exp_alerts: []}
      - {eval_time: 8m, alertname: StreamdAlarm, exp_alerts: []}

  - name: an alert says what and where, and outlasts an outage that revives no other
    interval: 1m
    input_series:
      - {series: 'up{job="streamd"}', values: 1 1 1 0x29 1 1}
      - {series: 'streamd_alarm_state{job="streamd", kind="likely_leak", subject="town-1", severity="high", state="acknowledged"}', values: 1 1 1 stale}
      - {series: 'streamd_alarm_state{job="streamd", kind="range", subject="tank", severity="medium", state="acknowledged"}', values: 1 1 stale}
      - {series: 'streamd_alarm_message_time_seconds{job="streamd", kind="likely_leak", subject="town-1", message="2 L/s near J1", link="http://page"}', values: 10 stale}
      - {series: 'streamd_alarm_message_time_seconds{job="streamd", kind="likely_leak", subject="town-1", message="5 L/s near J7", link="http://page"}', values: _ 70 70 stale}
    alert_rule_test:
      - eval_time: 30m
        alertname: StreamdAlarm
        exp_alerts:
          - exp_labels: {job: streamd, kind: likely_leak, subject: town-1, severity: high}
            exp_annotations:
              summary: "likely_leak alarm on town-1: 5 L/s near J7 http://page"
      - {eval_time: 33m, alertname: StreamdAlarm, exp_alerts: []}

  - name: a destination that stays down
    interval: 1m
    input_series:
      - {series: 'streamd_destinations_failing', values: 0 1x15}
    alert_rule_test:
      - {eval_time: 5m, alertname: StreamdCannotNotify, exp_alerts: []}
      - eval_time: 12m
        alertname: StreamdCannotNotify
        exp_alerts:
          - exp_labels: {severity: high}
            exp_annotations:
              summary: Notifications are not being delivered; the log says to which destination

  - name: a restart is no outage, but three minutes are
    interval: 1m
    input_series:
      - {series: 'up{job="streamd"}', values: 1 0 1 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamdDown, exp_alerts: []}
      - eval_time: 5m
        alertname: StreamdDown
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: streamd does not answer, so nothing watches the plant

  - name: a daemon that is not scraped at all is down
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: StreamdDown
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: streamd does not answer, so nothing watches the plant

  - name: a lost broker is one alert
    interval: 1m
    input_series:
      - {series: 'streamd_mqtt_connected', values: 1 0x200}
      - {series: 'streamd_mqtt_subscribed', values: 1 0x200}
      - {series: 'streamd_intake_paused', values: 0x200}
      - {series: 'streamd_samples_total', values: 7x200}
      - {series: 'streamd_outbox_messages', values: 20000x200}
      - {series: 'streamd_alarm_state{kind="connection", subject="broker", severity="high", state="unacknowledged"}', values: _ 1x200}
    alert_rule_test:
      - {eval_time: 2m, alertname: StreamdDisconnected, exp_alerts: []}
      - eval_time: 3m
        alertname: StreamdDisconnected
        exp_alerts:
          - exp_labels: {severity: high}
            exp_annotations:
              summary: streamd has no connection to its broker; /readyz says why
      - {eval_time: 3h, alertname: StreamdAlarm, exp_alerts: []}
      - {eval_time: 3h, alertname: StreamdNotSubscribed, exp_alerts: []}
      - {eval_time: 3h, alertname: StreamdNoSamples, exp_alerts: []}
      - {eval_time: 3h, alertname: StreamdResultsWaiting, exp_alerts: []}

  - name: a refused subscription
    interval: 1m
    input_series:
      - {series: 'streamd_mqtt_connected', values: 1x5}
      - {series: 'streamd_mqtt_subscribed', values: 1 0x4}
    alert_rule_test:
      - {eval_time: 2m, alertname: StreamdNotSubscribed, exp_alerts: []}
      - eval_time: 3m
        alertname: StreamdNotSubscribed
        exp_alerts:
          - exp_labels: {severity: high}
            exp_annotations:
              summary: A subscription is refused, or the Sparkplug connection is down; /readyz says which

  - name: a paused intake
    interval: 1m
    input_series:
      - {series: 'streamd_intake_paused', values: 0 1x3}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamdIntakePaused, exp_alerts: []}
      - eval_time: 2m
        alertname: StreamdIntakePaused
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: streamd takes no samples; /healthz says why

  - name: one reconnection or restart passes, and many do not
    interval: 1m
    input_series:
      - {series: 'streamd_mqtt_connects_total', values: 1x5 2x14 3+2x10}
      - {series: 'process_start_time_seconds{job="streamd"}', values: 1x5 300x14 1200+60x10}
    alert_rule_test:
      - {eval_time: 12m, alertname: StreamdReconnecting, exp_alerts: []}
      - {eval_time: 12m, alertname: StreamdRestarting, exp_alerts: []}
      - eval_time: 28m
        alertname: StreamdReconnecting
        exp_alerts:
          - exp_labels: {severity: medium}
            exp_annotations:
              summary: streamd keeps reconnecting; another client may have the same client_id
      - eval_time: 28m
        alertname: StreamdRestarting
        exp_alerts:
          - exp_labels: {job: streamd, severity: high}
            exp_annotations:
              summary: streamd keeps restarting; see its log

  - name: hourly samples are enough, and then they stop
    interval: 1m
    input_series:
      - {series: 'streamd_samples_total', values: 0x59 9x59 18x59 27x200}
      - {series: 'streamd_mqtt_subscribed', values: 1x400}
      - {series: 'streamd_intake_paused', values: 0x400}
    alert_rule_test:
      - {eval_time: 179m, alertname: StreamdNoSamples, exp_alerts: []}
      - eval_time: 310m
        alertname: StreamdNoSamples
        exp_alerts:
          - exp_labels: {severity: high}
            exp_annotations:
              summary: No sample has been used for two hours; check the topics and the broker's access rules

  - name: only a lasting share of rejections alerts, and repeats never
    interval: 1m
    input_series:
      - {series: 'streamd_samples_total', values: 0+100x40}
      - {series: 'streamd_samples_rejected_total{reason="malformed"}', values: 0+20x40}
      - {series: 'streamd_samples_rejected_total{reason="late"}', values: 0+5x40}
      - {series: 'streamd_samples_rejected_total{reason="retained"}', values: 0 9000x39}
      - {series: 'streamd_samples_rejected_total{reason="duplicate"}', values: 0+500x40}
    alert_rule_test:
      - {eval_time: 10m, alertname: StreamdRejectingSamples, exp_alerts: []}
      - eval_time: 25m
        alertname: StreamdRejectingSamples
        exp_alerts:
          - exp_labels: {reason: malformed, severity: medium}
            exp_annotations:
              summary: Many samples are rejected as malformed; the log has examples

  - name: a backlog alerts only if it lasts
    interval: 1m
    input_series:
      - {series: 'streamd_pending_steps{model="slow"}', values: 20+1x30}
      - {series: 'streamd_pending_steps{model="quick"}', values: 500-50x10 0x20}
      - {series: 'streamd_outbox_messages', values: 20000x30}
      - {series: 'streamd_mqtt_connected', values: 1x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: StreamdFallingBehind, exp_alerts: []}
      - {eval_time: 5m, alertname: StreamdResultsWaiting, exp_alerts: []}
      - eval_time: 16m
        alertname: StreamdFallingBehind
        exp_alerts:
          - exp_labels: {model: slow, severity: medium}
            exp_annotations:
              summary: Model slow does not keep up with its steps
      - eval_time: 16m
        alertname: StreamdResultsWaiting
        exp_alerts:
          - exp_labels: {severity: medium}
            exp_annotations:
              summary: The broker takes results more slowly than streamd makes them

  - name: a refused result and a dead worker alert for a while
    interval: 1m
    input_series:
      - {series: 'streamd_publish_refused_total', values: 0 0 1x30}
      - {series: 'streamd_worker_deaths_total', values: 0 0 1x30}
    alert_rule_test:
      - eval_time: 3m
        alertname: StreamdResultsRefused
        exp_alerts:
          - exp_labels: {severity: high}
            exp_annotations:
              summary: The broker refuses results; check its access rules and size limit
      - eval_time: 3m
        alertname: StreamdWorkerDied
        exp_alerts:
          - exp_labels: {severity: medium}
            exp_annotations:
              summary: A worker died in a step, perhaps for lack of memory
      - {eval_time: 25m, alertname: StreamdResultsRefused, exp_alerts: []}
      - {eval_time: 25m, alertname: StreamdWorkerDied, exp_alerts: []}

  - name: a refused config leaves time to mend it
    interval: 1m
    input_series:
      - {series: 'streamd_config_valid', values: 1 0x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: StreamdConfigRefused, exp_alerts: []}
      - eval_time: 6m
        alertname: StreamdConfigRefused
        exp_alerts:
          - exp_labels: {severity: medium}
            exp_annotations:
              summary: The last reload was refused, and the next start will fail; run streamd check
