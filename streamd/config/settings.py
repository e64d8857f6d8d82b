"""The whole config file."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from streamd.config.alarms import AlarmSettings
from streamd.config.data import DataSettings
from streamd.config.model import HowOften, ModelSettings
from streamd.config.notify import Destinations
from streamd.config.sensor import SensorSettings
from streamd.config.service import HttpSettings, LimitSettings, MqttSettings, WorkerSettings
from streamd.config.values import LocalPath, Settings, Zone
from streamd.core.timebase import DAY_SECONDS

_HISTORY = 90.0 * DAY_SECONDS


def _day_first(raw: Any) -> Any:
    return None if raw == "auto" else raw


def _history(kept: bool | float) -> float:
    return _HISTORY if kept is True else kept


def _state_dir() -> Path:
    return Path(os.environ.get("STATE_DIRECTORY", "state").split(":")[0])


class Config(Settings):
    version: Annotated[Literal[1], BeforeValidator(lambda raw: 1 if raw == "1" else raw)] = 1
    """Version of the config format."""
    timezone: Zone = Field(default="UTC", validate_default=True)
    """Zone of time stamps that name none, and of daily patterns."""
    day_first: Annotated[
        bool | None, BeforeValidator(_day_first), WithJsonSchema({"enum": ["auto", True, False]})
    ] = None
    """Whether 10/11/2025 is in November. With auto, a file that does not settle it is refused."""
    state_dir: LocalPath = Field(default_factory=_state_dir, validate_default=True)
    """Where the daemon keeps its state. Default: systemd's $STATE_DIRECTORY, or else `state`."""
    learn: bool = False
    """The daemon works out from its history what `init` and `fit` would from an export."""
    history: Annotated[HowOften, AfterValidator(_history)] = _HISTORY
    """How long readings, alarms and commands are kept, by the data's time. false keeps none."""
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    workers: WorkerSettings = WorkerSettings()
    limits: LimitSettings = LimitSettings()
    data: DataSettings = DataSettings()
    alarms: AlarmSettings = AlarmSettings()
    notify: Destinations = ()
    """Where alarms are sent: Apprise URLs and Alertmanagers."""
    sensors: dict[str, SensorSettings] = Field(default_factory=dict)
    models: dict[str, ModelSettings] = Field(default_factory=dict)
