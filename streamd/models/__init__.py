"""What a plant is. A new kind needs its own module and one line in `KINDS`."""

from importlib import import_module

from streamd.models.base import ModelSettings

# Imported on use, so a config pays only for the solvers it needs.
KINDS = {
    "signal": "streamd.models.signal:SignalSettings",
    "linear": "streamd.models.linear:LinearSettings",
    "field": "streamd.models.field:FieldSettings",
    "arx": "streamd.models.arx:ArxSettings",
    "equations": "streamd.models.equations:EquationsSettings",
    "network": "streamd.models.network:NetworkSettings",
}


def settings_class(kind: str) -> type[ModelSettings]:
    module, _, name = KINDS[kind].partition(":")
    found: type[ModelSettings] = getattr(import_module(module), name)
    return found
