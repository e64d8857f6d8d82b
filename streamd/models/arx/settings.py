"""The settings of an `arx` model."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from streamd.config.model import SteppedSettings
from streamd.config.values import (
    LocalPath,
    NonNegative,
    Positive,
    PositiveDuration,
    SensorName,
    Settings,
    parse_number,
)
from streamd.core.errors import Problem, SettingsError
from streamd.core.timebase import DAY_SECONDS
from streamd.estimators.reconcile import start
from streamd.estimators.reconcile.baseline import Baseline, basis_size
from streamd.estimators.reconcile.equation import Structure
from streamd.estimators.reconcile.solver import Method
from streamd.models.base import ModelContext

MOST_ORDER = 12


def _model_sigma(raw: object) -> float | Literal["auto"]:
    if raw == "auto":
        return "auto"
    try:
        if (sigma := parse_number(raw)) >= 0:
            return sigma
    except ValueError:
        pass
    raise ValueError(f"expected auto or a number that is not negative, got {raw!r}")


def _orders(raw: object) -> tuple[int, int]:
    if isinstance(raw, list | tuple) and len(raw) == 2 and all(str(n).isdecimal() for n in raw):
        poles, inputs = (int(n) for n in raw)
        if poles <= MOST_ORDER and 1 <= inputs <= MOST_ORDER:
            return poles, inputs
    raise ValueError(
        f"expected how many a (0 to {MOST_ORDER}) and how many b (1 to {MOST_ORDER}) there are, "
        f"such as [2, 1], got {raw!r}"
    )


ModelSigma = Annotated[
    float | Literal["auto"],
    PlainValidator(_model_sigma),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0}, {"const": "auto"}]}),
]
Orders = Annotated[
    tuple[int, int],
    PlainValidator(_orders),
    WithJsonSchema({"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2}),
]


class Parameter(Settings):
    value: float
    sigma: Positive


class ModelError(Settings):
    """The standard deviation of the model error in one step, in parts that add as squares."""

    constant: NonNegative = 0.0
    """This part is in the output's unit."""
    output: NonNegative = 0.0
    """This part applies for each unit that the output is from its usual level."""
    input: NonNegative = 0.0
    """This part applies for each unit that the input is from its usual level."""
    earlier_input: NonNegative = 0.0
    """The same for the input of the last 16 steps or so."""


class Initial(Settings):
    parameters: dict[str, Parameter]
    """a1.., b1.. and, if known, baseline and its harmonics cos1, sin1.."""
    correlation: list[list[float]] | None = None
    """The matrix correlates the errors of a1.. and b1.., in that order."""
    model_error: ModelError | None = None
    """Where `model_sigma: auto` starts."""


class ArxSettings(SteppedSettings):
    input: SensorName
    """x in y(k) = sum a_i y(k-i) + sum b_i x(k-delay-i) + baseline."""
    output: SensorName
    """y in that equation."""
    orders: Orders = (1, 1)
    """How many a and how many b there are."""
    delay: int = Field(default=0, ge=0, le=10_000)
    """Steps that the input takes to act, beyond the one that it always takes."""
    window: int = Field(default=500, ge=10, le=100_000)
    """How many steps are fitted together. What older steps taught is kept."""
    smoothing: float = Field(default=0.0, ge=0, le=1e4)
    """alpha: a change of the input costs as much as an error of alpha times its size."""
    robust: bool = True
    """Whether outliers are set aside."""
    baseline: Baseline = "constant"
    """What the output does with no input."""
    harmonics: int = Field(default=4, ge=1, le=24)
    """How many waves a daily baseline is made of."""
    model_sigma: ModelSigma = "auto"
    """Standard deviation of the equation's own error in a step. 0 makes it exact."""
    relearn_after: PositiveDuration | None = None
    """Take an alarm that has stood this long for a change of the plant, and start afresh."""
    initial: Initial | None = None
    """What is known at the start, as `streamd fit` prints it."""
    fitted: LocalPath | None = None
    """The file from `streamd fit -o`. It gives the orders, the delay and the start."""
    drift_alarm: bool | None = None
    """Whether a slow drift raises an alarm. Default: only with `fitted`."""

    def with_structure(self, orders: tuple[int, int], delay: int) -> "ArxSettings":
        """Return these settings with other orders and delay, and a window that holds them."""
        changed = self.model_copy(update={"orders": orders, "delay": delay})
        return changed.model_copy(update={"window": max(self.window, changed.shortest_window)})

    @property
    def structure(self) -> Structure:
        return Structure(*self.orders, self.delay)

    @property
    def method(self) -> Method:
        sigma = None if self.model_sigma == "auto" else self.model_sigma
        return Method(self.structure, self.smoothing, self.robust, sigma, exact_at_rest=True)

    @property
    def waves(self) -> int:
        """The harmonics that are slow enough to be seen at this step."""
        return min(self.harmonics, int((DAY_SECONDS / self.step - 1) // 2))

    @property
    def parameter_names(self) -> list[str]:
        poles, inputs = self.orders
        names = [f"a{i + 1}" for i in range(poles)] + [f"b{i + 1}" for i in range(inputs)]
        waves = [f"{wave}{i + 1}" for i in range(self.waves) for wave in ("cos", "sin")]
        return names + ["baseline", *waves][: basis_size(self.baseline, self.waves)]

    @property
    def shortest_window(self) -> int:
        return 2 * self.structure.reach + start.needed(len(self.parameter_names))

    def check(self, context: ModelContext) -> None:
        """Raise SettingsError if the keys do not suit each other or the sensors."""
        problems = [*self._sensor_problems(context), *self._initial_problems()]
        if self.baseline == "daily" and self.waves < 1:
            problems.append(Problem(("baseline",), "a daily baseline needs a step of 8h or less"))
        elif self.window < self.shortest_window:
            message = (
                f"expected at least {self.shortest_window} for these orders, delay and baseline"
            )
            problems.append(Problem(("window",), message))
        if problems:
            raise SettingsError(problems)

    def _sensor_problems(self, context: ModelContext) -> Iterator[Problem]:
        if self.input == self.output:
            yield Problem(("output",), "expected another sensor than the input")
        for key, name in (("input", self.input), ("output", self.output)):
            if name in self.parameter_names[: self.structure.size]:
                yield Problem(
                    (key,), f"'{name}' is also published as a parameter; rename the sensor"
                )
        if not context.sensor(self.output).has_noise:
            yield Problem(("output",), f"sensor '{self.output}' needs a sigma or an error")
        if self.smoothing and not context.sensor(self.input).has_noise:
            message = f"sensor '{self.input}' has no sigma or error, so it cannot be smoothed"
            yield Problem(("smoothing",), message)

    def _initial_problems(self) -> Iterator[Problem]:
        if self.initial is None:
            return
        names, size = self.parameter_names, self.structure.size
        for name in self.initial.parameters:
            if name not in names:
                message = f"this model has no such parameter; expected one of {', '.join(names)}"
                yield Problem(("initial", "parameters", name), message)
        if missing := [name for name in names[:size] if name not in self.initial.parameters]:
            yield Problem(("initial", "parameters"), f"expected {', '.join(missing)} too")
        rows = self.initial.correlation
        if rows is not None and not _is_correlation(rows, size):
            message = (
                f"expected a correlation matrix of {size} by {size}: symmetric, "
                "with ones on the diagonal and no negative eigenvalue"
            )
            yield Problem(("initial", "correlation"), message)


def _is_correlation(rows: list[list[float]], size: int) -> bool:
    if len(rows) != size or any(len(row) != size for row in rows):
        return False
    matrix = np.array(rows)
    is_shaped = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1.0)
    return bool(is_shaped and np.linalg.eigvalsh(matrix)[0] > -1e-6)
