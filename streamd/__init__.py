"""Live estimates, guaranteed bounds and fault alarms for MQTT sensor data."""

__version__ = "0.2.0"
