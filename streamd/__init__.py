"""Live estimates, guaranteed bounds and fault alarms for MQTT sensor data."""

__version__ = "0.1.0"
