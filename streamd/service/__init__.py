"""All live I/O: MQTT, the store, workers, HTTP, metrics and systemd."""
