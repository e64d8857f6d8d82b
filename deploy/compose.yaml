# streamd with a broker, Prometheus, Alertmanager and Grafana. The passwords and addresses come from
# a file named .env beside this one; docs/deployment.md shows how to make it.
name: streamd

x-service: &service
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  streamd:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    depends_on: [mosquitto]
    stop_grace_period: 30s
    environment:
      STREAMD_MQTT_PASSWORD: ${STREAMD_MQTT_PASSWORD:?set it in deploy/.env}
    # The status page can be read with no login.
    ports: ["${STATUS_ADDRESS:-127.0.0.1}:9480:9480"]
    volumes:
      - ./streamd:/etc/streamd:ro
      - state:/var/lib/streamd

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: mosquitto
    command: [sh, /mosquitto/config/start.sh]
    # It writes the whole backlog to disk as it stops.
    stop_grace_period: 1m
    environment:
      STREAMD_MQTT_PASSWORD: ${STREAMD_MQTT_PASSWORD:?set it in deploy/.env}
      PLANT_MQTT_PASSWORD: ${PLANT_MQTT_PASSWORD:?set it in deploy/.env}
    ports: ["${MQTT_ADDRESS:-127.0.0.1}:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  # It has no login, so it has no port on the host. Grafana shows its data and its alerts.
  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --storage.tsdb.retention.size=10GB
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  # It has no login either, and so no port on the host.
  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --cluster.listen-address=
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    <<: *service
    image: grafana/grafana:12.1.1
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_AUTH_ANONYMOUS_ENABLED: "false"
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamd.json
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1}:3000:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  state:
  mosquitto:
  prometheus:
  alertmanager:
  grafana:
