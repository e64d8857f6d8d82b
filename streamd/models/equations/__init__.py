"""The `equations` kind: guaranteed bounds for balances that the user writes."""

from streamd.models.equations.settings import EquationsSettings

__all__ = ["EquationsSettings"]
