"""The `field` kind: a profile along a line or over a rectangle, estimated from a few probes."""

from streamd.models.field.settings import FieldSettings

__all__ = ["FieldSettings"]
