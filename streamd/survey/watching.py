"""What the sensors of a starter config mean for each other, and what it says of their checks."""

from collections.abc import Sequence

from streamd.models.base import Sensitivity
from streamd.models.watch import Watches
from streamd.survey.meanings import seldom_changes, steering
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import Sensor


def add_steering(sensors: Sequence[Sensor]) -> None:
    """Excuse the jumps that a set point or a run flag causes.

    One that changes often would excuse every jump, and what it causes is usual already.
    """
    inputs = [s.name for s in sensors if s.is_input and s.series and seldom_changes(s.series)]
    for sensor in sensors:
        if "usual_change" in sensor.settings and (names := steering(sensor.name, inputs)):
            sensor.settings["steered_by"] = names


def state_watches(request: InitRequest, sensors: Sequence[Sensor]) -> None:
    """Note under each sensor what watches it, and tell the user of those that little does."""
    config = checked_config(request.general | {"sensors": {s.name: s.settings for s in sensors}})
    models: dict[str, dict[str, Sensitivity]] = {}
    for sensor in sensors:
        own = sensor.models | ({"network": Sensitivity()} if sensor.variable else {})
        for model, sensitivity in own.items():
            models.setdefault(model, {})[sensor.name] = sensitivity
    watches = Watches(config, models)
    for sensor in sensors:
        sensor.watch = str(watches[sensor.name])
    request.notes.extend(watches.gaps(config.sensors))
