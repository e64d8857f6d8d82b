"""The test for a step or a drift: has one sensor's mean moved, beyond what the others explain?

For each of several time constants T, each three times the last,

    m = EWMA(e, T)        r = EWMA(m, 5 T)        c = m - r ~ N(0, S)
    z_i = (P c)_i / sqrt(P_ii v_i)                P = inverse of S

z_i is the generalised likelihood ratio statistic for an offset of sensor i alone, known in data
reconciliation as the measurement test. S is learnt from the contrasts c themselves, so it holds
whatever wander is normal over that time. v_i is the spread that (P c)_i / sqrt(P_ii) has really
had, each value measured before it was learnt from, which undoes any overfitting of S.
Reference: Narasimhan and Mah (1987), generalized likelihood ratio method for gross errors.
"""

from typing import NamedTuple

import numpy as np

from streamd.core.plain import Floats, Mask
from streamd.core.timebase import DAY_SECONDS
from streamd.estimators.detection import precision
from streamd.estimators.robust import blend_covariance
from streamd.models.peers.gaussian import BLOCK, PerSensor, unexplained

_DELAY = 6
"""Tests between a contrast and the learning from it, so that a drift cannot hide itself."""
_LONGEST = 10 * DAY_SECONDS
_FEWEST, _MOST = 3, 8
_REFERENCE = 5
_BORROWED = 0.3
"""The share of the next shorter horizon's covariance that steadies each."""
_RARITY = 10 * 365 * DAY_SECONDS
"""The threshold is the greatest z that Gaussian noise would reach in this many seconds."""
_WINSOR = 2.5
_SUSPICIOUS = 0.6
"""While the history is short, and each sample weighs much, evidence beyond this teaches nothing."""


class Test(NamedTuple):
    P: Floats
    z: Floats
    sigma: Floats
    """This is the sigma of the offset that z stands for, in each sensor's unit."""


class Horizons(PerSensor):
    VECTORS = "mean reference presence age count span lasting recent evidence sigma waiting"
    MATRICES = "S"
    KEYS = f"{VECTORS} S steps"

    def __init__(self, size: int, step: float, threshold: float) -> None:
        lengths = BLOCK * 3.0 ** np.arange(_MOST)
        self.lengths = lengths[: max(int((lengths * step <= _LONGEST).sum()), _FEWEST)]
        """T, in steps."""
        self.lags = _REFERENCE * self.lengths
        """The steps by which each reference trails its mean."""
        shape = (len(self.lengths), size)
        self.mean, self.reference = np.zeros(shape), np.zeros(shape)
        self.presence, self.age, self.count = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        """Each sensor has its share of recent steps, its steps since a reset, and all its steps."""
        self.span = np.zeros(shape)
        """Steps since S first learnt of each sensor."""
        self.lasting, self.recent = np.zeros(shape), np.zeros(shape)
        """v, with a long memory and with a short one."""
        self.evidence, self.sigma = np.zeros(shape), np.zeros(shape)
        """z over its threshold, and the offset's standard deviation, at the latest test."""
        self.waiting = np.zeros((len(self.lengths), _DELAY, 3, size))
        """Each of the latest tests keeps which sensors took part, c, and the sample of v."""
        self.S = np.zeros((*shape, size))
        self.steps = np.zeros(len(self.lengths))
        self._memory = np.maximum(300 * np.sqrt(self.lengths), 20 * self.lengths)
        chances = np.maximum(_RARITY / (self.lengths * step), 300)
        self._thresholds = threshold * np.sqrt(2 * np.log(chances))

    def covariance(self, k: int, C: Floats) -> Floats:
        """Return S for horizon k, given the covariance of single steps."""
        S = C / BLOCK
        for learnt in self.S[: k + 1]:
            S = learnt + _BORROWED * S
        return S

    def usable(self, k: int) -> Mask:
        return np.asarray((self.age[k] >= 2 * self.lengths[k]) & (self.presence[k] > 0.5))

    def threshold(self, k: int) -> Floats:
        """Widened as Student's t is, while v rests on few independent samples."""
        z, samples = self._thresholds[k], self.count[k] / (2 * self.lengths[k])
        return np.where(samples >= 2, z * (1 + (z * z + 1) / (4 * samples + 4)), np.inf)

    def test(self, k: int, S: Floats, given: Mask) -> Test:
        P = precision(S, given)
        weights = np.where(given, P.diagonal(), 1.0)
        # A sensor that has just been reset has a reference of few samples.
        reference_error = np.exp(-self.age[k] / self.lags[k])
        v = np.where(self.count[k] > 0, (2 * self.recent[k] + self.lasting[k]) / 3, 1.0)
        sigma = np.sqrt(np.maximum(v, 0.1) * (1 + reference_error) / weights)
        return Test(P, P @ (self.mean[k] - self.reference[k]) / (weights * sigma), sigma)

    def step(self, e: Floats, presence: Floats, C: Floats, links: Mask) -> None:
        """Take a block's mean, and the share of its steps at which each sensor was believed."""
        self.steps += BLOCK
        gains = BLOCK / np.minimum(self.steps, self.lengths)[:, None]
        self.mean += gains * (e - self.mean)
        self.presence += gains * (presence - self.presence)
        self.age += BLOCK * presence
        for k, (steps, length) in enumerate(zip(self.steps, self.lengths, strict=True)):
            # A mean of many steps changes slowly, so it need not be tested after each block.
            if steps >= 2 * length and steps % (stride := max(length / 3, BLOCK)) == 0:
                S = self.covariance(k, C)
                oldest = self.waiting[k, int(steps / stride) % _DELAY]
                self._learn(k, S, oldest, stride, links)
                oldest[:] = self._judge(k, S, links)
        lag = np.minimum(self.steps, self.lags)[:, None]
        self.reference += (self.mean - self.reference) * BLOCK / lag

    def _judge(self, k: int, S: Floats, links: Mask) -> tuple[Mask, Floats, Floats]:
        given = self.usable(k)
        P, z, sigma = self.test(k, S, given)
        self.evidence[k] = z / self.threshold(k)
        self.sigma[k] = np.where(given, sigma, self.sigma[k])
        c = self.mean[k] - self.reference[k]
        if (young := self.age[k] < 2 * self.lengths[k]).any():
            self.reference[k] = np.where(young, self.mean[k] - S @ (P @ c), self.reference[k])
        squares = (z * sigma) ** 2 * P.diagonal()
        z = np.abs(z) * (self.count[k] > 0)
        squares /= np.maximum(z / _WINSOR, 1) ** 2
        # Each group of linked sensors is weighted by its own worst residual.
        return given, c / np.maximum((links * z).max(axis=1) / (_WINSOR + 0.5), 1), squares

    def _learn(self, k: int, S: Floats, record: Floats, stride: float, links: Mask) -> None:
        suspect = (np.abs(self.evidence[k]) >= _SUSPICIOUS) & (self.count[k] < self._memory[k])
        given = (record[0] > 0) & ~suspect
        c, squares = record[1], record[2]
        if given.all():
            sample = c[:, None] * c
        elif given.any():
            P = precision(S, given)
            c = S @ (P @ c)
            sample = c[:, None] * c + unexplained(S, P, given) / (1 + _BORROWED)
        else:
            return
        self.count[k] += stride * given
        count, memory = np.maximum(self.count[k], stride), self._memory[k]
        for v, steps in ((self.lasting[k], memory), (self.recent[k], memory / 3)):
            v += given * stride / np.minimum(count, steps) * (squares - v)
        self.span[k] += stride * (self.count[k] > 0)
        gains = (self.count[k] > 0) * stride / np.clip(self.span[k], stride, memory)
        self.S[k] = blend_covariance(self.S[k], sample * links, gains)

    def reset(self, sensor: int, shift: float = 0.0) -> None:
        """Forget what was normal for one sensor, whose readings move by `shift`."""
        self.age[:, sensor] = self.evidence[:, sensor] = self.waiting[..., sensor] = 0
        self.mean[:, sensor] += shift
        self.reference[:, sensor] += shift

    def resume(self, gap: float) -> None:
        """Start afresh each mean whose reference is out of date after `gap` steps."""
        stale = self.lags < gap
        self.steps[stale] = self.age[stale] = self.evidence[stale] = 0
