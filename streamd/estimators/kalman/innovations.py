"""Innovation-based adaptive estimation: what the innovations say about the model and the sensors.

An innovation e is a reading less its prediction. With a right model it is white, with the
covariance that the filter predicts (22). `used` always lists the sensors that an array is about.
"""

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Indices
from streamd.estimators.detection import chi_square_limit

# The chance that one test fails at one step of a right model.
_FALSE_ALARM_RATE = 1e-6
_RECENT = 1 / 10
_LASTING = 1 / 50
_SHORTEST_HOLD, _LONGEST_HOLD = 25, 200
_MOST_UNCONFIRMED_FACTOR = 5.0
_DIVERGING, _CONVERGING = 0.6, 0.25
_CANDIDATES = np.concatenate([[0.0], np.geomspace(1e-2, 1e10, 240)])


class SensorNoise(Persistent):
    """Estimates R from the lag-one autocovariance, to find sensors that are noisier than stated.

        d(k) = e(k) - r(k-1) = v(k) - v(k-1) + H w,        E[d(k) d(k-1)] = -R

    where r is the residual after the update. That holds whatever Q is, and a smooth model error
    only lowers the estimate.
    Values are multiples of the stated variance, and never below one.
    """

    KEYS = "factor residual change trend lagged power count"

    def __init__(self, sensors: int) -> None:
        self.factor = np.ones(sensors)
        self._residual = np.full(sensors, np.nan)
        self._change = np.full(sensors, np.nan)
        self._trend = np.zeros(sensors)
        self._lagged = np.zeros(sensors)
        self._power = np.zeros(sensors)
        self._count = np.zeros(sensors)

    def learn(self, innovation: Floats, residual: Floats, *, correcting: bool) -> None:
        """Take all sensors' errors before and after the update, in sigmas; NaN where unused.

        Unless the filter is `correcting` already, the stated noise stands until clearly disproved.
        """
        change = innovation - self._residual - self._trend
        # One jump or spike must not pass for noise, so each step can raise the level only so far.
        limit = 4 * np.sqrt(np.maximum(self._power, 2.0))
        change = np.minimum(np.maximum(change, -limit), limit)
        product = change * self._change
        known = ~np.isnan(product)
        self._count += known
        rate = np.maximum(1 / (self._count + 1), _LASTING / 2)
        self._lagged += np.where(known, rate * (-product - self._lagged), 0.0)
        self._power += np.where(known, rate * (change**2 - self._power), 0.0)
        self._trend += np.where(np.isnan(change), 0.0, np.maximum(rate, _RECENT) * change)
        self._residual, self._change = residual, change
        chance = 1.0 if correcting else 1 + 4 * np.sqrt(7 * rate / 2)
        noisier = (self._lagged > 0.25 * self._power) & (
            (self._lagged > chance) | (self.factor > 1)
        )
        # By chance a fast plant looks like a noisy sensor for a while, so a large factor waits.
        certain = self._lagged > 3 * np.sqrt(rate) * self._power
        most = np.where(certain, 1 + self._power / 2, _MOST_UNCONFIRMED_FACTOR)
        self.factor = np.maximum(noisier * np.minimum(self._lagged, most), 1.0)


class InnovationTest(Persistent):
    """Tests the innovations against their predicted covariance, and sizes the excess.

    In place of the single test (21) there are three chi-square tests, each at a level that chance
    almost never reaches. With C = H P H' + R, and averages that forget at the rate a:

        e' C^-1 e                      the normalised innovation squared (NIS)
        (2 - a) / a  m' C^-1 m         for a bias, where m is the average of e
        average of e' C^-1 e / count   for too much scatter
    """

    KEYS = "diverging usual moment mean size passed hold strain=_duty"

    def __init__(self, sensors: int) -> None:
        self.diverging = False
        self.usual = 0.0
        """The running mean of the excess, which outlasts the quiet part of a cycle."""
        self._moment = np.eye(sensors)
        self._mean = np.zeros(sensors)
        self._size = np.ones(sensors)
        self._passed = 2 * _LONGEST_HOLD
        self._hold = _SHORTEST_HOLD
        self._duty = 0.0
        counts = np.arange(1, sensors + 1)
        self._limit = chi_square_limit(counts, _FALSE_ALARM_RATE)
        # A running mean of squares has a longer tail than the chi-square of the same variance.
        freedom = counts * 0.7 * (2 - _RECENT) / _RECENT
        self._size_limit = chi_square_limit(freedom, _FALSE_ALARM_RATE) / freedom

    @property
    def correcting(self) -> bool:
        """Whether a test has failed lately."""
        return self._passed < self._hold

    @property
    def bias(self) -> Floats:
        """The running mean of each sensor's innovation, in standard deviations."""
        return self._mean

    def excess(self, used: Indices, nominal: Floats, shape: Floats) -> float:
        """Return the multiple of `shape` that recent innovations hold beyond `nominal`."""
        if not self.correcting:
            return 0.0
        return _likeliest_excess(self._moment[used][:, used], nominal, shape)

    def update(self, used: Indices, e: Floats, nominal: Floats, shape: Floats) -> float:
        """Take in a step's innovations, in sigmas, and return the excess that now applies."""
        count = len(used) - 1
        expected = nominal + self.excess(used, nominal, shape) * shape
        nis = float(e @ np.linalg.solve(expected, e)) / self._limit[count]
        # A jump is answered in full at once, but remembered only as far as chance could go.
        kept = e / np.sqrt(max(nis, 1.0))
        block = used[:, None], used
        self._moment[block] += _RECENT * (np.outer(kept, kept) - self._moment[block])
        scale = np.sqrt(nominal.diagonal())
        self._mean[used] += _RECENT * (kept / scale - self._mean[used])
        mean = self._mean[used] * scale
        whitened = np.linalg.solve(nominal, np.column_stack([kept, mean]))
        self._size[used] += _RECENT * (kept @ whitened[:, 0] / len(used) - self._size[used])
        biased = mean @ whitened[:, 1] * (2 - _RECENT) / _RECENT > self._limit[count]
        failed = nis > 1 or biased or self._size[used].mean() > self._size_limit[count]
        self._count_step(bool(failed))
        excess = self.excess(used, nominal, shape)
        self.usual += _LASTING * (excess - self.usual)
        if nis > 1:
            return max(excess, _likeliest_excess(np.outer(e, e), nominal, shape))
        return excess

    def _count_step(self, failed: bool) -> None:
        if failed and not self.correcting:
            # A correction that works hides the need for it, so each relapse doubles its term.
            relapse = self._passed < self._hold + _LONGEST_HOLD
            self._hold = min(2 * self._hold, _LONGEST_HOLD) if relapse else _SHORTEST_HOLD
        self._passed = 0 if failed else self._passed + 1
        self._duty += _LASTING * (self.correcting - self._duty)
        self.diverging = self._duty > (_CONVERGING if self.diverging else _DIVERGING)


def _likeliest_excess(moment: Floats, nominal: Floats, shape: Floats) -> float:
    """Return the s >= 0 for which nominal + s shape makes the second moment most likely.

    With one sensor this is (30). With several, matching traces would let the sensor that `shape`
    reaches most answer for all the others.
    """
    # On axes where nominal = I and shape = diag(g), with m the diagonal of the second moment:
    # -2 log likelihood = sum of log(1 + s g) + m / (1 + s g)
    whiten = np.linalg.inv(np.linalg.cholesky(nominal))
    gains, axes = np.linalg.eigh(whiten @ shape @ whiten.T)
    if not gains[-1] > 0:
        return 0.0
    whiten = axes.T @ whiten
    squares = np.maximum(((whiten @ moment) * whiten).sum(axis=1), 0.0)
    reach = np.where(gains > 1e-12 * gains[-1], gains / gains[-1], 0.0)
    candidates = _CANDIDATES * max(1.0, squares.max() * 1e-6)
    variances = 1 + candidates[:, None] * reach
    cost = (np.log(variances) + squares / variances).sum(axis=1)
    return float(candidates[cost.argmin()] / gains[-1])


class ParameterSensitivity(Persistent):
    """Follows how errors in the model's constants would show in the state.

    If the constants are off by theta, in units of their prior standard deviation, a step is off
    by G theta and the prediction by `effect` theta. Theta is fitted to the innovations.
    """

    KEYS = "effect information score"

    def __init__(self, states: int, constants: int) -> None:
        self.effect = np.zeros((states, constants))
        self._information = np.zeros((constants, constants))
        self._score = np.zeros(constants)

    def second_moment_root(self) -> Floats:
        """Return D such that D D' is the second moment of theta."""
        # cov theta = (information + I)^-1,  theta = cov theta score
        covariance = np.linalg.inv(self._information + np.eye(len(self._score)))
        theta = covariance @ self._score
        return np.linalg.cholesky(covariance + np.outer(theta, theta)).astype(float)

    def learn(self, H: Floats, K: Floats, e: Floats, covariance: Floats) -> None:
        # With F = H effect:  information += F' C^-1 F,  score += F' C^-1 e,  effect -= K F
        F = H @ self.effect
        weighted = np.linalg.solve(covariance, F).T
        self._information += weighted @ F - _LASTING / 4 * self._information
        self._score += weighted @ e - _LASTING / 4 * self._score
        self.effect = self.effect - K @ F
