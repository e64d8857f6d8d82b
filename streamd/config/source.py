"""Where a sensor's samples come from: a topic and payload format, or a column of a table."""

from typing import Literal

from streamd.config.values import Settings, Text


class SourceSettings(Settings):
    topic: Text | None = None
    """MQTT topic. With + or # it stands for one sensor per match. Optional for replay."""
    format: Literal["auto", "json", "kepware", "telegraf", "influx", "opcua", "sparkplug"] = "auto"
    """Payload format."""
    select: Text | None = None
    """The path, tag, field or metric that holds the value."""
    time_path: Text | None = None
    """Where the time stamp is in a JSON payload."""
    column: Text | None = None
    """Column or tag in a table. Default: the sensor's name."""

    @property
    def is_wildcard(self) -> bool:
        return self.topic is not None and ("+" in self.topic or "#" in self.topic)
