"""The `linear` kind: a state-space model, with the filter and guaranteed bounds."""

from streamd.models.linear.settings import LinearSettings

__all__ = ["LinearSettings"]
