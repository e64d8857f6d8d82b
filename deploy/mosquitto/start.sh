#!/bin/sh
# Makes the broker's two logins from the environment, and starts it.
set -eu
umask 077
printf 'streamd:%s\nplant:%s\n' "$STREAMD_MQTT_PASSWORD" "$PLANT_MQTT_PASSWORD" > /tmp/passwords
mosquitto_passwd -U /tmp/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
