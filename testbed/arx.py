"""Simulated ARX plants, the papers' dense formulas, and driving an `arx` model."""

import csv
from datetime import UTC, datetime

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from streamd.estimators.reconcile.equation import PairRecord
from testbed.models import frame, site_from

START = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
STEP = 900


def respond(x, a, b, delay=0, drive=0.0):
    """Run y(k) = sum a_i y(k-i) + sum b_i x(k-delay-i) + drive(k) from rest."""
    y = np.array(np.broadcast_to(drive, x.shape), dtype=float)
    y[delay + 1 :] += np.convolve(x, b)[: len(x) - delay - 1]
    for k in range(len(x)):
        y[k] += sum(a_i * y[k - i] for i, a_i in enumerate(a, 1) if k >= i)
    return y


def stairs(rng, count, hold=10):
    return np.repeat(rng.uniform(-1, 1, count // hold + 1), hold)[:count]


def showers(rng, count, every=90):
    """Rain: exactly zero between showers of 15 steps."""
    return rng.gamma(2, 0.5, count) * ((np.arange(count) - 20) % every < 15)


def spikes(rng, count, share=0.05, size=0.5):
    return (rng.random(count) < share) * rng.choice([-size, size], count)


def noisy(rng, x, y, sigma=0.02):
    return np.array([x, y]) + sigma * rng.standard_normal((2, len(x)))


def record_of(readings, sigmas=(0.02, 0.02), basis=None):
    return PairRecord.of(np.array(readings, dtype=float), np.square(sigmas)[:, None], basis)


def maquin(seed, count=200, outliers=0.05):
    """The example of Maquin et al.: a = 0.8, b = 0.2, noise 0.02, outliers of 0.5."""
    rng = np.random.default_rng(seed)
    x = (stairs(rng, count) + 1) / 2
    readings = noisy(rng, x, respond(x, [0.8], [0.2]))
    readings[1] += spikes(rng, count, outliers)
    return readings


def mourot(seed, count=200):
    """The noisy example of Mourot et al.: a = 0.9, b = 0.2. Returns the truth and the readings."""
    rng = np.random.default_rng(seed)
    k = np.arange(count)
    x = np.sin(k / 12) + 0.5 * np.sin(k / 31 + 1)
    truth = np.array([x, respond(x, [0.9], [0.2])])
    return truth, noisy(rng, *truth, sigma=0.3)


def least_squares(readings):
    x, y = readings
    return np.linalg.lstsq(np.column_stack([y[:-1], x[:-1]]), y[1:], rcond=None)[0]


class Dense:
    """The papers' matrices, for z = (x(1..N-1), y(1..N)) of each event in turn."""

    def __init__(self, events, orders, delay=0, sigmas=(1.0, 1.0), alpha=0.0):
        poles, inputs = orders
        self.z = np.concatenate([np.append(x[:-1], y) for x, y in events])
        now, past, blocks, weights, offset = [], [], [], [], 0
        for x, _ in events:
            count = len(x)
            for k in range(max(poles, inputs + delay), count):
                now.append(offset + count - 1 + k)
                inputs_at = [offset + k - delay - i for i in range(1, inputs + 1)]
                past.append([now[-1] - i for i in range(1, poles + 1)] + inputs_at)
            weights.append(np.repeat(np.square(sigmas) ** -1.0, [count - 1, count]))
            if alpha:
                differences = np.diff(np.eye(2 * count - 1)[: count - 1], axis=0) / sigmas[0]
                blocks.append(np.diag(weights[-1]) + alpha**2 * differences.T @ differences)
            offset += 2 * count - 1
        self.now, self.past, self.weights = np.array(now), np.array(past), np.concatenate(weights)
        self.penalty = block_diag(*blocks) if alpha else None
        self.q = np.linalg.inv(self.penalty) if alpha else None
        """Q of Mourot (17c). Without smoothing it is diagonal, and is not formed."""
        self.centre = self.q @ (self.weights * self.z) if alpha else self.z

    def matrix(self, theta):
        m = np.zeros((len(self.now), len(self.z)))
        rows = np.arange(len(self.now))
        m[rows, self.now] = 1
        m[rows[:, None], self.past] = -np.asarray(theta)
        return m

    def project(self, theta):
        """Mourot (9), (17) and (20). Returns the estimate and the factor of P."""
        m = self.matrix(theta)
        mq = m / self.weights if self.q is None else m @ self.q
        p = cho_factor(mq @ m.T)
        return self.centre - mq.T @ cho_solve(p, m @ self.centre), p

    def fit(self, tolerance=1e-12):
        """The fixed point (33) of Maquin et al., started from least squares."""
        regressors, outputs = self.centre[self.past], self.centre[self.now]
        theta = np.linalg.lstsq(regressors, outputs, rcond=None)[0]
        for _ in range(500):
            estimate, p = self.project(theta)
            instruments = cho_solve(p, estimate[self.past]).T
            before, theta = theta, np.linalg.solve(instruments @ regressors, instruments @ outputs)
            if np.abs(theta - before).max() < tolerance:
                return theta, estimate
        raise AssertionError("the dense fixed point did not converge")


def arx_config(model="", rain="sigma: 0.02", flow="sigma: 0.02", top=""):
    return (
        f"{top}\nsensors:\n  rain: {{{rain}}}\n  flow: {{{flow}}}\n"
        f"models:\n  sewer: {{kind: arx, step: 15m, input: rain, output: flow, {model}}}\n"
    )


class Runner:
    """A model with the sensors rain and flow, and the step that it has reached."""

    def __init__(self, folder, *args, **options):
        self.site = site_from(folder, arx_config(*args, **options))
        self.model, self.steps = self.site.models["sewer"], 0

    def frames(self, readings):
        for pair in np.transpose(readings):
            values = zip(("rain", "flow"), pair, strict=True)
            yield frame(
                self.site, START + STEP * self.steps, {k: v for k, v in values if not np.isnan(v)}
            )
            self.steps += 1

    def run(self, readings):
        return [self.model.step(each) for each in self.frames(readings)]


def series(results, name, field="value"):
    entries = (result.values.get(name) for result in results)
    return np.array([entry and getattr(entry, field) for entry in entries], dtype=float)


def raised(results):
    """Return (step, kind, subject) for each time that a finding appears."""
    alarms, standing = [], set()
    for step, result in enumerate(results):
        now = {(finding.kind, finding.subject) for finding in result.findings}
        alarms += [(step, *each) for each in sorted(now - standing)]
        standing = now
    return alarms


def write_event(path, readings, start=START, names=("rain", "flow")):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *names])
        for k, row in enumerate(np.transpose(readings).tolist()):
            time = datetime.fromtimestamp(start + STEP * k, UTC).isoformat()
            writer.writerow([time, *("" if np.isnan(value) else repr(value) for value in row)])
    return path
