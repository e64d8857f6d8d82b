"""Telling a probe's offset from a steady bend of the field that the model lacks.

A probe's lasting departure d from the model is its offset, plus what uneven material does to the
steady field there, plus the error of the fit:

    d = offset + bend + error,   cov d = diag(s^2) + b^2 C + V

C is the pattern of `between`, so a bend is alike at neighbouring probes, while offsets are not. The
sizes s and b are unknown, and the result is the Bayesian average over a few plausible ones.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from streamd.core.plain import Floats

_OFFSETS = {0.2: 0.25, 1.0: 0.45, 3.0: 0.15, 10.0: 0.05}
"""Each size, in sigmas of the probe, has its prior probability."""
_ONE_FAR_OFF = 0.1
_BENDS = (0.02, 0.05, 0.12)
"""These are shares of the steady field's span. A conductivity that varies by 40% gives 0.1."""


@dataclass(frozen=True)
class Split:
    offsets: Floats
    sigmas: Floats
    bend_variance: float
    """The expected b^2."""


def split(d: Floats, V: Floats, C: Floats, sigmas: Floats, span: float, uniform: float) -> Split:
    """`uniform` is the prior probability that the material is as the model says."""
    sizes = [(size * sigmas, chance) for size, chance in _OFFSETS.items()]
    for j, others in product(range(len(d)), (0.2, 1.0)):
        far = np.where(np.arange(len(d)) == j, 10.0, others) * sigmas
        sizes.append((far, _ONE_FAR_OFF / (2 * len(d))))
    bends = [(0.0, uniform), *((share * span, (1 - uniform) / len(_BENDS)) for share in _BENDS)]
    logs, means, variances, squares = [], [], [], []
    for (s, chance), (b, chance_of_bend) in product(sizes, bends):
        total = np.diag(s**2) + b**2 * C + V
        inverse = np.linalg.inv(total)
        logs.append(
            np.log(chance * chance_of_bend) - (np.linalg.slogdet(total)[1] + d @ inverse @ d) / 2
        )
        # E offset = diag(s^2) cov^-1 d,  var offset = s^2 - s^4 diag(cov^-1)
        means.append(s**2 * (inverse @ d))
        variances.append(np.maximum(s**2 - s**4 * inverse.diagonal(), 0.0))
        squares.append(b**2)
    weights = np.exp(np.array(logs) - max(logs))
    weights /= weights.sum()
    mean = weights @ np.array(means)
    spread = np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))
    return Split(mean, spread, float(weights @ np.array(squares)))
