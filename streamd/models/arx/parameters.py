"""What a running model knows about its plant."""

from dataclasses import dataclass
from math import comb
from typing import Self

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, PairRecord, inverse
from streamd.estimators.reconcile.memory import Memory
from streamd.estimators.reconcile.model_error import PARTS, ErrorStatistics
from streamd.estimators.reconcile.solver import Prior
from streamd.models.arx.settings import ArxSettings, Initial

_FIRST_POLE = 0.9
"""Until the input has moved, the output is only taken to change slowly."""
_CAUTION = 1.0
_TRUST_IN_GIVEN_ERROR = 10.0
"""Degrees of freedom."""


@dataclass(frozen=True)
class ParameterEstimate:
    theta: Floats
    covariance: Floats
    error: Floats
    """The coefficients of the model error."""
    memory: Memory
    white: float = 1.0
    """This and `lasting` say how healthy innovations have behaved; see `ExtraVariance`."""
    lasting: float = 0.0

    @classmethod
    def at_start(cls, settings: ArxSettings, record: PairRecord) -> Self:
        """Return what the config says, on the scale of the first readings."""
        poles, inputs = settings.orders
        noise = np.sqrt(record.noise)
        size = max(1e4 * noise[OUTPUT], 1e2 * np.abs(record.filled[OUTPUT]).max())
        sigmas = np.full(len(settings.parameter_names), size)
        sigmas[:poles] = [comb(poles, i + 1) / 2 for i in range(poles)]  # Half of what is stable.
        sigmas[poles : poles + inputs] = 1e3 * noise[OUTPUT] / noise[INPUT]
        floor = sigmas**-2
        theta = np.zeros(len(floor))
        theta[: min(poles, 1)] = _FIRST_POLE
        covariance = np.zeros((len(floor), len(floor)))
        prior, error_statistics = Prior(theta, np.diag(floor)), ErrorStatistics(caution=_CAUTION)
        error = np.zeros(len(PARTS))
        if initial := settings.initial:
            prior = _given(settings, initial, floor)
            theta, covariance = prior.mean, inverse(prior.information)
            if initial.model_error:
                error = np.array([getattr(initial.model_error, part) for part in PARTS]) ** 2
                counts = np.where(error > 0, _TRUST_IN_GIVEN_ERROR, 0.0)
                counts[0] = 0.0  # The constant part is taken from the window alone.
                error_statistics = ErrorStatistics(counts * error, counts, _CAUTION)
        if settings.model_sigma != "auto":
            error = np.array([settings.model_sigma**2])
        return cls(theta, covariance, error, Memory(prior, error_statistics, floor))

    def save(self) -> Plain:
        memory = self.memory
        arrays = {
            "theta": self.theta,
            "covariance": self.covariance,
            "error": self.error,
            "mean": memory.prior.mean,
            "information": memory.prior.information,
            "floor": memory.floor,
            "squares": memory.error_statistics.squares,
            "counts": memory.error_statistics.counts,
            "innovations": np.array([self.white, self.lasting]),
        }
        return {name: pack(array) for name, array in arrays.items()}

    @classmethod
    def restored(cls, state: Plain) -> Self:
        arrays = {name: unpack(packed) for name, packed in state.items()}
        prior = Prior(arrays["mean"], arrays["information"])
        error_statistics = ErrorStatistics(arrays["squares"], arrays["counts"], _CAUTION)
        memory = Memory(prior, error_statistics, arrays["floor"])
        white, lasting = map(float, arrays["innovations"])
        return cls(arrays["theta"], arrays["covariance"], arrays["error"], memory, white, lasting)


def _given(settings: ArxSettings, initial: Initial, floor: Floats) -> Prior:
    mean, sigmas = np.zeros(len(floor)), floor**-0.5
    for index, name in enumerate(settings.parameter_names):
        if parameter := initial.parameters.get(name):
            mean[index], sigmas[index] = parameter.value, parameter.sigma
    correlation = np.eye(len(floor))
    if initial.correlation:
        size = settings.structure.size
        correlation[:size, :size] = initial.correlation
        correlation += 1e-6 * np.eye(len(floor))  # What its printed digits may lack to be definite.
    return Prior(mean, inverse(correlation) / sigmas / sigmas[:, None])
