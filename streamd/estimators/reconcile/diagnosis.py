"""Gross-error detection by generalised likelihood ratio: outliers, a faulty input or output.

A fault of size b adds b g to the whitened innovations r, where g is its signature. Then

    b = g.r / g.g,        gain = (g.r)^2 / g.g
    score = r.r - gain + log(1 + gain) + 1 + PRIOR_PENALTY

The score is minus twice the log likelihood, with penalties for the fitted size and for how rare
such a fault is. Lower is better, and a lead of 6 is odds of 20 to 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats
from streamd.estimators.reconcile.equation import INPUT, OUTPUT
from streamd.estimators.reconcile.tail import Tail, onward
from streamd.estimators.robust import sampled_median

HORIZON = 32
"""How many steps back the start of a fault is looked for."""
SHORTEST_FAULT = 3
"""Fewer bad samples in a row are outliers."""
SHAPELESS = ("wander", "erratic")
_SHORTEST_ERRATIC = 5
_OUTLIER_PENALTY = 12.0
"""Makes a sample an outlier from about four standard deviations."""
PRIOR_PENALTY = {
    # (input, output). A wandering output and an erratic input look alike to a slow plant, so
    # they cost the same. A bias of the output is a fault from about five standard deviations.
    "bias": (24.0, 22.0),
    "passing bias": (28.0, 26.0),
    "drift": (26.0, 26.0),
    "gain": (26.0, 26.0),
    "wander": (30.0, 30.0),
    "erratic": (30.0, 42.0),
}
_BURST = 0.7
"""How much of an unmeasured input carries over to the next step."""
_SMALLEST = 2.5
"""A steady error below this many of the sensor's sigmas is no fault, however certain it becomes."""
_MOST_OUTLIERS = 8
_LEAD_IN = 8
_SCALES = np.logspace(-1, 12, 40)[:, None]

Sample = tuple[int, int]
"""A signal, and an index in the tail."""


@dataclass(frozen=True)
class FaultHypothesis:
    score: float
    signal: int
    pattern: str
    onset: int
    size: float
    """The error of the reading where the pattern has one size, else NaN."""
    matters: bool = True
    """Whether the error is beyond the sensor's stated accuracy."""


@dataclass(frozen=True)
class Diagnosis:
    outliers: tuple[Sample, ...] = ()
    """The best explanation of the readings that has no fault in it."""
    hypotheses: tuple[FaultHypothesis, ...] = ()
    """The best explanation in which the input is faulty, then the output; none if all is well."""
    is_fault: bool = False
    """Whether a fault that has lasted long enough is the better explanation."""


def diagnose(tail: Tail, input_limits: Floats, *, thorough: bool = False) -> Diagnosis:
    """Explain a tail. Unless `thorough`, stop as soon as a few outliers account for it."""
    outliers, rest, penalty = find_outliers(tail, _MOST_OUTLIERS)
    healthy = rest.whitened @ rest.whitened + penalty
    if not thorough and len(outliers) < SHORTEST_FAULT and _is_healthy(rest, 4.0):
        sizes, precision = tail.fit(tail.steps[:, : 1 - SHORTEST_FAULT])
        biased = tail.whitened @ tail.whitened - (sizes**2 * precision).max(initial=0.0)
        if biased + min(PRIOR_PENALTY["bias"]) > healthy:
            return Diagnosis(outliers)
    hypotheses = list(_hypotheses(tail, input_limits, outliers))
    # A fault need not account for the stray outliers around it.
    for strays in _strays(tail, outliers, hypotheses):
        cleaned, extra = tail, 0.0
        for sample in strays:
            size, precision = cleaned.fit(cleaned.effects[sample])
            extra += _OUTLIER_PENALTY + _fitting_penalty(float(size**2 * precision))
            cleaned = cleaned.without(cleaned.effects[sample])
        others = tuple(sample for sample in outliers if sample not in strays)
        hypotheses += _hypotheses(cleaned, input_limits, others, extra)
    lasting = min((s for s in hypotheses if _has_lasted(s, len(tail))), key=_score, default=None)
    is_fault = bool(lasting is not None and lasting.matters and lasting.score < healthy)
    # A hypothesis that begins early would otherwise turn two bad samples into a fault.
    is_fault = is_fault and int(min(hypotheses, key=_score).onset) <= len(tail) - SHORTEST_FAULT
    best = (
        min((s for s in hypotheses if s.signal == each), key=_score) for each in (INPUT, OUTPUT)
    )
    return Diagnosis(outliers, tuple(best), is_fault)


def find_outliers(tail: Tail, most: int) -> tuple[tuple[Sample, ...], Tail, float]:
    """Return outliers, worst first, with the tail that they leave and their penalty."""
    found: list[Sample] = []
    penalty = 0.0
    while len(found) < most:
        sizes, precision = tail.fit(tail.effects)
        gains = sizes**2 * precision
        # Samples already left out have no effect but rounding.
        gains[precision * tail.noise[:, None] ** 2 < 1e-6] = 0.0
        # The newest input and output have the same effect, and the output is the safer guess.
        gains[INPUT] *= 0.999 * _is_out_of_line(tail, sizes[INPUT])
        signal, index = map(int, np.unravel_index(np.argmax(gains), gains.shape))
        cost = _OUTLIER_PENALTY + _fitting_penalty(gains[signal, index])
        if not gains[signal, index] > cost:
            break
        found.append((signal, index))
        tail, penalty = tail.without(tail.effects[signal, index]), penalty + cost
    return tuple(found), tail, penalty


def agreement(tail: Tail) -> tuple[tuple[Sample, ...], float] | None:
    """If the sensors agree throughout, return the stray outliers and the output's mean offset."""
    outliers, rest, _ = find_outliers(tail, len(tail) // 6)
    if not _is_healthy(rest, 2.7):
        return None
    return outliers, float(rest.fit(rest.steps[OUTPUT, 0])[0])


def _is_healthy(tail: Tail, limit: float) -> bool:
    """Say whether no bias, drift or general scatter reaches `limit` standard deviations."""
    sizes, precision = tail.fit(np.array([tail.steps, onward(tail.steps)]))
    counts = np.arange(1, len(tail) + 1)
    # The cube root of a mean of squares is close to normal (Wilson and Hilferty).
    scatter = (np.cbrt(np.cumsum(tail.whitened[::-1] ** 2) / counts) - 1) * np.sqrt(4.5 * counts)
    return bool((sizes**2 * precision).max() < limit**2 and scatter.max() < limit)


def _is_out_of_line(tail: Tail, errors: Floats) -> Floats:
    """Say for each input whether removing its error brings it into line with a neighbour.

    Otherwise every jump of the output could pass for one burst of input that went unmeasured.
    """
    x = tail.readings[INPUT]
    neighbours = np.array([x[:-2], x[2:]])
    before = np.abs(x[1:-1] - neighbours).min(axis=0)
    after = np.abs(x[1:-1] - errors - neighbours).min(axis=0)
    usual = sampled_median(np.abs(np.diff(x)))
    return np.asarray(after < np.maximum(before, 3 * usual), dtype=float)


def _strays(
    tail: Tail, outliers: tuple[Sample, ...], hypotheses: list[FaultHypothesis]
) -> list[tuple[Sample, ...]]:
    """Return sets of lone outliers: those seen with no fault, and beside each sensor's bias."""
    groups = [outliers]
    for hypothesis in hypotheses:
        if hypothesis.pattern == "bias" and outliers:
            biased = tail.without(tail.steps[hypothesis.signal, hypothesis.onset])
            groups.append(find_outliers(biased, _MOST_OUTLIERS)[0])

    def is_lone(index: int, group: tuple[Sample, ...]) -> bool:
        return sum(abs(index - other) <= 1 for _, other in group) <= 2

    lone = {tuple(sorted(s for s in group if is_lone(s[1], group))) for group in groups}
    return sorted(lone - {()})


def _has_lasted(hypothesis: FaultHypothesis, length: int) -> bool:
    if hypothesis.pattern == "passing bias":
        return False
    shapeless = hypothesis.pattern in SHAPELESS
    return length - hypothesis.onset >= (_SHORTEST_ERRATIC if shapeless else SHORTEST_FAULT)


def _score(hypothesis: FaultHypothesis) -> float:
    return hypothesis.score


def _fitting_penalty(gain: float) -> float:
    return float(np.log1p(gain)) + 1


def _hypotheses(
    tail: Tail, limits: Floats, outliers: tuple[Sample, ...], extra: float = 0.0
) -> Iterator[FaultHypothesis]:
    base = float(tail.whitened @ tail.whitened) + extra
    onsets = {min(index for _, index in outliers)} if outliers else set()
    for signal in (INPUT, OUTPUT):
        shaped = list(_shaped(tail, signal, limits, base))
        onsets.add(min(shaped, key=_score).onset)
        yield from shaped
    for onset in sorted(onsets):
        for signal in (INPUT, OUTPUT):
            yield from _shapeless(tail, signal, onset, limits, base)


def _shaped(tail: Tail, signal: int, limits: Floats, base: float) -> Iterator[FaultHypothesis]:
    """Yield, for each pattern of error that has one size, the onset that fits best."""
    steps = np.triu(np.ones((len(tail), len(tail))))
    first, last = np.triu_indices(len(tail), SHORTEST_FAULT)
    # A tail reaches back only a little before a fault that is old enough to have passed.
    first, last = first[first < _LEAD_IN], last[first < _LEAD_IN]
    patterns = {
        "bias": steps,
        "drift": onward(steps),
        "gain": steps * tail.readings[signal, 1:-1],
        "passing bias": steps[first] - steps[last],
    }
    for pattern, shapes in patterns.items():
        if not len(shapes):
            continue
        sizes, precision = tail.fit(shapes @ tail.effects[signal])
        best = int(np.argmax(sizes**2 * precision))
        gain = float(sizes[best] ** 2 * precision[best])
        score = base - gain + PRIOR_PENALTY[pattern][signal] + _fitting_penalty(gain)
        if signal == INPUT:
            shape = shapes[best]
            score += _range_penalty(tail, sizes[best] * shape, shape**2 / precision[best], limits)
        elif pattern == "gain":
            # Scaling the readings down scales their noise too, which is no merit of the hypothesis.
            score -= 2 * (len(tail) - best) * float(np.log(np.clip(1 - sizes[best], 1e-3, 1)))
        onset = int(first[best]) if pattern == "passing bias" else best
        size = float(sizes[best]) if pattern.endswith("bias") else np.nan
        matters = bool(np.abs(sizes[best] * shapes[best]).max() > _SMALLEST * tail.noise[signal])
        yield FaultHypothesis(score, signal, pattern, onset, size, matters)


def _shapeless(
    tail: Tail, signal: int, onset: int, limits: Floats, base: float
) -> Iterator[FaultHypothesis]:
    """Yield the hypotheses in which the error is random, of the likeliest variance.

    It is white, or in bursts, or a random walk whose first step may be much larger than the rest.
    """
    count = len(tail) - onset
    options = [("erratic", np.eye(len(tail))[onset:])]
    if signal == INPUT:
        ages = np.arange(len(tail)) - np.arange(onset, len(tail))[:, None]
        options.append(("erratic", np.triu(_BURST ** np.abs(ages), onset)))
    for jump in (1.0, 6.0, 40.0):
        walk = np.triu(np.ones((len(tail), len(tail))))[onset:]
        options.append(("wander", walk * np.append(jump, np.ones(count - 1))[:, None]))
    for pattern, shapes in options:
        signatures = shapes @ tail.effects[signal]
        powers, directions = np.linalg.eigh(signatures @ signatures.T)
        powers = np.maximum(powers, 0.0)
        matches = directions.T @ (signatures @ tail.whitened)
        variances = _SCALES / max(powers[-1], 1e-200)
        posterior = variances / (1 + variances * powers)
        gains = (posterior * matches**2 - np.log1p(variances * powers)).sum(axis=1)
        best = int(np.argmax(gains))
        score = base - float(gains[best]) + PRIOR_PENALTY[pattern][signal]
        if signal == INPUT:
            modes = directions.T @ shapes
            errors = (posterior[best] * matches) @ modes
            score += _range_penalty(tail, errors, posterior[best] @ modes**2, limits)
        yield FaultHypothesis(score, signal, pattern, onset, np.nan)


def _range_penalty(tail: Tail, errors: Floats, variances: Floats, limits: Floats) -> float:
    """Return the penalty of a hypothesis that needs more or less input than its range allows.

    It goes by the running total, as single steps may just as well be the model error that an
    unmeasured event brings with it.
    """
    onset = int(np.argmax(variances > 0))
    counts = np.arange(1, len(tail) - onset + 1)
    truth = np.cumsum((tail.readings[INPUT, 1:-1] - errors)[onset:]) / counts
    beyond = truth - np.clip(truth, *limits)
    variance = np.cumsum(variances[onset:] + tail.noise[INPUT] ** 2) / counts
    return float((beyond**2 / variance).max())
