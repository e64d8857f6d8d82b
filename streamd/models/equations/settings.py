"""The section of an `equations` model."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from streamd.config.model import BoundedSettings
from streamd.config.values import (
    Bound,
    NonNegative,
    OneOrList,
    OpenInterval,
    SensorName,
    Settings,
    Text,
)
from streamd.core.intervals import LARGEST, ErrorBound


def _moderate(interval: tuple[float, float]) -> tuple[float, float]:
    if any(LARGEST < abs(end) < float("inf") for end in interval):
        raise ValueError(f"expected ends within ±{LARGEST:g}; write null for no limit")
    return interval


Range = Annotated[OpenInterval, AfterValidator(_moderate)]


class Variable(Settings):
    range: Range
    """Holds the variable at every step."""
    unit: Text | None = None
    """Published with the bounds. Default: the unit of the sensor that measures it."""


class Parameter(Settings):
    range: Range
    """Holds the parameter."""
    drift: NonNegative = 0.0
    """Hard bound on its change per second."""
    unit: Text | None = None
    """Published with the bounds."""


class Constraint(Settings):
    equation: Text
    """Two formulas with =, <= or >= between them."""
    error: Bound = ErrorBound()
    """Hard bound on left - right. A percentage is of the right side."""


class Dynamics(Settings):
    next: Text
    """The variable one step later, as a formula; dt is the step in seconds."""
    error: Bound = ErrorBound()
    """Hard bound on the true next value - the formula. A percentage is of the formula."""


def _short_for(key: str) -> Callable[[Any], Any]:
    return lambda raw: raw if isinstance(raw, dict | Settings) else {key: raw}


_VariableOrRange = Annotated[
    Variable, BeforeValidator(_short_for("range"), json_schema_input_type=Variable | OpenInterval)
]
_ParameterOrRange = Annotated[
    Parameter, BeforeValidator(_short_for("range"), json_schema_input_type=Parameter | OpenInterval)
]
_ConstraintOrText = Annotated[
    Constraint, BeforeValidator(_short_for("equation"), json_schema_input_type=Constraint | str)
]
_DynamicsOrText = Annotated[
    Dynamics, BeforeValidator(_short_for("next"), json_schema_input_type=Dynamics | Text)
]


class EquationsSettings(BoundedSettings):
    variables: dict[str, _VariableOrRange] = Field(min_length=1, max_length=2000)
    """Quantities that may change at every step, each with its range."""
    parameters: dict[str, _ParameterOrRange] = Field(default_factory=dict, max_length=2000)
    """Unknown constants, each with its range, which narrows as readings come in."""
    constants: dict[str, float] = Field(default_factory=dict)
    """Names for exact numbers."""
    constraints: list[_ConstraintOrText] = Field(default_factory=list, max_length=2000)
    """Equations and inequalities that hold at every step."""
    dynamics: dict[str, _DynamicsOrText] = Field(default_factory=dict)
    """Give each state its value at the next step."""
    measure: dict[str, OneOrList[SensorName]] = Field(min_length=1)
    """Give a variable or parameter the sensor or sensors that read it."""
    estimate: list[Text] | None = None
    """What to publish, with * as a wildcard. Default: everything. With [], only alarms."""
    correction: Literal["noise", "none"] = "noise"
    """Whether predicted states and parameters are widened when the readings depart from them."""
    gross_errors: bool = False
    """Whether to test the readings for gross errors, set a faulty sensor aside and raise alarms."""
    min_bias: NonNegative = 1.0
    """The smallest lasting bias that counts as a gross error, in sigmas of its sensor."""
