"""The shape of a network's fitted file. All is keyed by name, and is in m and L/s."""

import base64
from typing import Annotated

import numpy as np
from pydantic import Field

from streamd.core.plain import Floats, Plain
from streamd.core.timebase import Micros
from streamd.models.fitted import Part
from streamd.models.network.filter.observer import WEEK_HOURS, Observer

_Number = Annotated[float, Field(ge=-1e6, lt=1e30)]
_Size = Annotated[float, Field(ge=0, lt=1e30)]
_Variance = Annotated[float, Field(ge=1e-30, lt=1e30)]
_Day = Annotated[list[_Number], Field(min_length=24, max_length=24)]


class Departure(Part):
    """This is how far an element or a gauge is from the file: see `Parameters`."""

    value: _Number
    errors: str
    """This is a sample of what the fit leaves unknown of it, as little-endian floats in base64."""


class NodeFit(Part):
    departure: Departure
    outflow: Departure
    hourly_variance: _Size
    step_variance: _Size
    """Both are zero but for a large customer."""
    is_watched: bool
    group: str = ""
    """A junction with customers belongs to this entry of `groups`."""


class Row(Part):
    """This is a gauge, or the inflow of a gauged tank."""

    offset: Departure
    gain: Departure
    hourly_variance: _Variance
    step_variance: _Variance
    variance_within_hour: _Size
    usual: _Size


class Group(Part):
    """The demands of these junctions rise and fall together."""

    profile: list[_Size] = Field(min_length=WEEK_HOURS, max_length=WEEK_HOURS)
    hourly_variance: _Variance
    step_variance: _Variance


class Boundary(Part):
    by_hour: _Day
    by_demand: _Number
    is_seen: bool
    least: _Number
    most: _Number
    spread: _Size
    hourly_variance: _Variance
    step_variance: _Variance


class Input(Part):
    by_hour: _Day
    variance: _Size


class Fault(Part):
    cause: str
    sizes: list[_Number]
    """It has a size in each of the recent records."""
    sigma: _Size
    theta: _Number
    effect: list[_Number]


class ModelError(Part):
    """Each array is packed, and its axes follow the lists `rows` and `covariates`."""

    rows: list[str]
    covariates: list[str]
    modelled: Plain
    """This is the covariance of an hour's residuals by the noise above."""
    contrasts: Plain
    """These are the covariances of the changes of their means over 1, 4 and 24 hours."""
    days: list[_Size]
    by_hour: list[_Size]
    covariate_products: Plain
    residual_products: Plain
    """With `covariate_products`, these are the sums of a regression of residuals on covariates."""
    recent: dict[str, Plain]
    """These are the residuals of the last weeks."""
    standing: list[Fault]


class NetworkFit(Part):
    fitted_to: dict[str, dict[str, str]]
    step: Micros = Field(gt=0)
    links: dict[str, Departure]
    nodes: dict[str, NodeFit]
    rows: dict[str, Row]
    groups: dict[str, Group]
    boundaries: dict[str, Boundary]
    inputs: dict[str, Input]
    hourly_scatter: _Size
    step_scatter: _Size
    """Both are the relative variance of one junction's demand."""
    town_variance: _Size
    keep_to_controls: list[str]
    model_error: ModelError


class Names:
    """What the file calls each entry of the observer's arrays."""

    def __init__(self, observer: Observer) -> None:
        network = observer.plant.network
        instruments = observer.instruments
        boundaries = observer.boundaries
        self.links, self.nodes = [k.id for k in network.links], [k.id for k in network.nodes]
        self.gauges = [gauge.label for gauge in instruments.gauges]
        self.rows = self.gauges[: instruments.gauged]
        self.rows += [f"inflow/{self.nodes[tank]}" for tank in instruments.tanks]
        members = (np.flatnonzero(each).tolist() for each in observer.members)
        self.groups = [min((self.nodes[k] for k in each), default="") for each in members]
        self.boundaries = [
            f"{kind}/{k}" for kind, k in zip(boundaries.kinds, boundaries.ids, strict=True)
        ]


def encoded(samples: Floats) -> str:
    return base64.b64encode(samples.astype("<f4").tobytes()).decode()
