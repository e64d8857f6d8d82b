# The config of the Compose stack. Keep `mqtt` and `http`, and replace the sensors and models
# with your own. A file that a model needs, such as an .inp, goes beside this one.
mqtt:
  url: mqtt://mosquitto:1883
  username: streamd
  password_env: STREAMD_MQTT_PASSWORD
http:
  listen: 0.0.0.0:9480   # Within the container; compose.yaml publishes it on loopback only.
  public_url: http://127.0.0.1:9480   # Where people reach the page, for links in notifications.
notify:
  - alertmanager: http://alertmanager:9093

sensors:
  tank: {topic: plant/tank/level, unit: m, error: 0.05, range: [0, 8], max_rate: 0.002}

models:
  each: {kind: signal, sensors: [tank]}
