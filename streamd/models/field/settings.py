"""The config of a `field` model."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamd.config.values import (
    LocalPath,
    NonNegative,
    OneOrList,
    Positive,
    SensorName,
    Settings,
    Text,
)
from streamd.models.filtering import FilterSettings

Point = OneOrList[float]
Counts = OneOrList[Annotated[int, Field(ge=2)]]


class Side(Settings):
    value: Text | None = None
    """The field's value on this side: a number, a sensor or a formula."""
    flux: Text | None = None
    """What flows in through this side, per area and second. Zero is an insulated side."""
    ambient: Text | None = None
    """The value outside, for a flux of transfer * (ambient - field)."""
    transfer: Positive | None = None
    """The transfer coefficient that goes with `ambient`."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if [self.value, self.flux, self.ambient].count(None) != 2:
            raise ValueError("expected exactly one of value, flux, or ambient with transfer")
        if (self.ambient is None) != (self.transfer is None):
            raise ValueError("a convective side needs both ambient and transfer")
        return self


class Boundary(Settings):
    """A side that is left out is insulated, or lets the flow leave freely."""

    left: Side | None = None
    """This side is at x = 0."""
    right: Side | None = None
    """This side is at the far end of x."""
    bottom: Side | None = None
    """This side is at y = 0."""
    top: Side | None = None
    """This side is at the far end of y."""


class InitialField(Settings):
    value: Text | None = None
    """The field at the first step: a number or a formula. Default: from the first samples."""
    sigma: NonNegative | None = None
    """Its standard deviation. Default: the spread of the first samples."""


class ProcessNoise(Settings):
    sigma: NonNegative | None = None
    """Noise added at each point in each step. Default: a fraction of the probes' sigma."""
    length: NonNegative | None = None
    """Distance over which it is correlated. Default: 0.4 of the size."""


class LayerSettings(Settings):
    thickness: Positive
    """The thickness is measured along x."""
    diffusivity: OneOrList[Positive] | None = None
    """Default: that of the model."""
    capacity: Positive | None = None
    """Default: that of the model. Its conductivity is this times its diffusivity."""


class FieldSettings(FilterSettings):
    """dY/dt = diffusivity Yxx - velocity Yx - decay Y + source, with time in seconds."""

    kind: Literal["field"]
    size: OneOrList[Positive] | None = None
    """The length, or [width, height]. Default: the thickness of the layers."""
    layers: list[LayerSettings] = Field(default_factory=list, max_length=12)
    """Materials that follow each other along x, from the left."""
    diffusivity: OneOrList[NonNegative] | None = None
    """Give one number, or one for each direction, in length squared per second."""
    velocity: Point = Field(default_factory=lambda: [0.0])
    """Give the speed along x, or [along x, along y], in length per second."""
    decay: NonNegative = 0.0
    """First-order loss, per second."""
    source: Text = "0"
    """Gain per second: a number, a sensor, or a formula in x, y and sensors."""
    capacity: Positive = 1.0
    """Divides source, flux and transfer. With density times specific heat, they are in watts."""
    boundary: Boundary = Boundary()
    initial: InitialField = InitialField()
    process: ProcessNoise = ProcessNoise()
    probes: dict[SensorName, Point] = Field(default_factory=dict, max_length=2500)
    """The position of each sensor that measures the field."""
    estimate: dict[Text, Point] = Field(default_factory=dict, max_length=2500)
    """Further points to publish, by name."""
    flux_probes: dict[SensorName, Point] = Field(default_factory=dict)
    """The position of each sensor that measures the conducted flux along x."""
    flux_estimate: dict[Text, Point] = Field(default_factory=dict)
    """Further points at which to publish that flux, by name."""
    fitted: LocalPath | None = None
    """The file from `streamd fit`. Its constants take the place of those given here."""
    profile: Counts | None = None
    """Also publish this many evenly spaced points, in each direction, as profile/<position>."""
    resolution: Counts | None = None
    """Nodes in each direction. Default: enough for the physics, the formulas and the probes."""
