"""A water network from an EPANET file, compiled for the bounds engine."""

from streamd.models.network.settings import NetworkSettings

__all__ = ["NetworkSettings"]
