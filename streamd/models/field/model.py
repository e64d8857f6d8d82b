"""A running `field` model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from streamd.alarms.finding import AlarmId
from streamd.core.errors import Problem
from streamd.core.plain import Floats, Mask, Plain
from streamd.estimators.kalman.filter import Transition
from streamd.models.base import (
    Estimate,
    Frame,
    Model,
    ModelContext,
    Reading,
    Sensitivity,
    StepResult,
)
from streamd.models.field.between import Kriging
from streamd.models.field.constants import with_constants
from streamd.models.field.drive import Drive
from streamd.models.field.dynamics import field_dynamics
from streamd.models.field.fitted import FieldFit, read_fit
from streamd.models.field.grid import Grid
from streamd.models.field.physics import Physics, checked_physics
from streamd.models.field.priors import Smoothness, first_guess, levels, probe_sigma
from streamd.models.field.resolution import grid_for
from streamd.models.field.settings import FieldSettings
from streamd.models.filtering import SensorFilter, usable


class FieldModel(Model):
    def __init__(
        self, settings: FieldSettings, context: ModelContext, fit: FieldFit | None = None
    ) -> None:
        physics, self._digest = checked_physics(settings, context), ""
        if settings.fitted:
            fit, self._digest = read_fit(settings.fitted, physics)
        if fit:
            physics = with_constants(physics, {n: c.value for n, c in fit.constants.items()})
        self._physics, self._initial_sigma = physics, settings.initial.sigma
        self._probes, self._inputs = tuple(physics.probes), physics.inputs
        grid = grid_for(physics, settings.step)
        self._dynamics = dynamics = field_dynamics(physics, grid, settings.step)
        self._initial = physics.initial.columns(grid.points, ())[:, 0] if physics.initial else None
        self._smoothness = Smoothness(grid, dynamics.fixed, None)

        sensors = [context.sensor(name) for name in self._probes]
        pattern = Smoothness(grid, dynamics.fixed, settings.process.length).covariance
        sigma = settings.process.sigma
        sigma = fit.process_sigma if fit and sigma is None else sigma
        self._drive = Drive(self._inputs, dynamics, pattern, sigma)

        self._at_probes = physics.reading(grid, physics.probes)
        self._at_published = physics.reading(grid, physics.published)
        self._is_flux = physics.is_flux(physics.probes)
        offsets, self._offset_sigmas, bends = (
            fit.offsets(physics) if fit else np.zeros((3, len(sensors)))
        )
        # The filter works on the field without its steady bend, which is added on publishing.
        self._departures, self._bends = offsets + bends, np.zeros(len(physics.published))
        self._between = None
        if fit and fit.between:
            places, points = (physics.positions(p) for p in (physics.probes, physics.published))
            kriging = Kriging(physics.size, grid.points[dynamics.fixed], places, points)
            self._between = kriging, fit.between_at(points)
            self._bends = (
                bends @ kriging.given(~self._is_flux)[1] * ~physics.is_flux(physics.published)
            )
        observation = np.pad(self._at_probes, ((0, 0), (0, len(self._inputs))))
        redundancy = np.ones((len(sensors), len(sensors)), dtype=bool)
        self._filter = SensorFilter(
            context,
            settings,
            self._probes,
            observation,
            redundancy,
            len(dynamics.constants),
            len(self._inputs),
            is_calibrated=fit is not None,
        )
        self._drivers = {name: context.sensor(name) for name in self._inputs}
        self._largest_errors = np.array(
            [
                fit.relative_error(n) / share if fit else np.inf
                for n, share in dynamics.roughness.items()
            ]
        )
        self._flux_shares = _flux_shares(physics, grid, dynamics.roughness)
        self._units = [
            {
                s.unit
                for s, kind in zip(sensors, self._is_flux, strict=True)
                if s.unit and kind == flux
            }
            for flux in (False, True)
        ]
        """The first unit is the field's, and the second its flux's."""

    @property
    def sensors(self) -> Sequence[str]:
        return (*self._probes, *self._inputs)

    def sensitivities(self) -> Mapping[str, Sensitivity]:
        return {name: Sensitivity(is_input=name in self._inputs) for name in self.sensors}

    def source_digest(self) -> str:
        return self._digest

    def warnings(self) -> Sequence[Problem]:
        message = "has no effect, as the flow leaves here far faster than anything diffuses back"
        problems = [Problem(("boundary", side), message) for side in self._dynamics.ignored]
        message = "lies on a side whose value is given, so it cannot move the estimate"
        pinned = self._at_probes[:, self._dynamics.fixed].sum(axis=1)
        on_sides = np.isclose(pinned, 1, rtol=0, atol=1e-9) & ~self._is_flux
        problems += [Problem(("probes", self._probes[i]), message) for i in on_sides.nonzero()[0]]
        for key, units in zip(("probes", "flux_probes"), self._units, strict=True):
            if len(units) > 1:
                message = f"readings in {', '.join(sorted(units))} are taken as one unit"
                problems.append(Problem((key,), message))
        return problems

    def save(self) -> Plain:
        return {"format": 1, "filter": self._filter.save(), "drive": self._drive.save()}

    def restore(self, state: Plain) -> None:
        self._filter.restore(state["filter"])
        self._drive.restore(state["drive"])

    def end_alarm(self, alarm: AlarmId, *, accept: bool) -> None:
        self._filter.end_alarm(alarm, accept=accept)

    def step(self, frame: Frame) -> StepResult:
        readings = usable(frame.readings)
        for name, offset in zip(self._probes, self._departures.tolist(), strict=True):
            if offset and name in readings:
                readings[name] = replace(readings[name], value=readings[name].value - offset)
        # Taken from the readings, as a sensor's error may be a share of them.
        sigmas = {name: readings[name].sigma for name in self._probes if name in readings}
        self._drive.probe_sigma = probe_sigma(self._physics, sigmas) or self._drive.probe_sigma
        transition = None
        if self._filter.started:
            transition = self._transition(readings, frame.skipped)
        elif not self._start(readings):
            return StepResult({}, "uncertain")
        # After a gap the model's prediction is no evidence against a probe.
        exempt = self._probes if frame.skipped else ()
        report = self._filter.step(transition, readings, exempt, frame.under_work)
        complete = all(name in readings for name in self.sensors)
        used = np.array([n in readings and n not in report.excluded for n in self._probes], bool)
        return StepResult(
            self._estimates(usable(frame.readings), used) if self._filter.started else {},
            "good" if complete and not report.excluded and not report.findings else "uncertain",
            report.excluded,
            {"correction": report.correction},
            tuple(finding for _, finding in report.findings),
        )

    def _transition(self, readings: Mapping[str, Reading], skipped: int) -> Transition:
        drive, state = self._drive, self._filter.mean
        steady = np.array(
            [
                readings[n].steady(each) if n in readings else 0.0
                for n, each in self._drivers.items()
            ]
        )
        if not skipped:
            return drive.transition(state, *drive.read(readings), steady)
        gap = drive.transition(state, *drive.read({}), 0 * steady).repeated(skipped)
        state = gap.matrix @ state + gap.offset
        return gap.then(drive.transition(state, *drive.read(readings), steady))

    def _start(self, readings: Mapping[str, Reading]) -> bool:
        """Set the state before the first step's probes are used, if there is anything to go by."""
        values = {name: reading.value for name, reading in readings.items()}
        present = np.array([name in values for name in self._probes], dtype=bool) & ~self._is_flux
        z = np.array([values.get(name, np.nan) for name in self._probes])[present]
        known = [
            *z,
            *levels(self._physics, values),
            *([] if self._initial is None else self._initial),
        ]
        if not known and not values:
            return False
        level = float(np.mean(z if len(z) else known or [0.0]))
        spread = max(
            float(np.ptp(known or [0.0])), 10 * self._drive.probe_sigma, 0 if len(z) else abs(level)
        )

        u, variances = self._drive.read(readings)
        valued = {n for e in self._physics.edges if e.kind != "flux" for n in e.formula.sensors}
        for i in np.flatnonzero(np.isnan(u)):
            u[i], variances[i] = (level, spread**2) if self._inputs[i] in valued else (0.0, 0.0)
        mean = self._initial
        if mean is None:
            H = self._at_probes[present]
            mean = first_guess(self._dynamics, self._smoothness, np.append(u, 1.0), level, H, z)
        sigma = spread if self._initial_sigma is None else self._initial_sigma
        covariance = block_diag(sigma**2 * self._smoothness.covariance, np.diag(variances))
        self._filter.start(np.concatenate([mean, u]), np.asarray(covariance, dtype=float))
        return True

    def _estimates(self, readings: Mapping[str, Reading], used: Mask) -> dict[str, Estimate]:
        rows, n = self._at_published, self._at_published.shape[1]
        values: Floats = rows @ self._filter.mean[:n] + self._bends
        rows = np.pad(rows, ((0, 0), (0, len(self._inputs))))
        variances = self._filter.variances(rows)
        if len(self._largest_errors):
            direct = values[:, None] * self._flux_shares
            variances += self._filter.constants_variances(rows, direct, self._largest_errors)
        if self._between:
            kriging, scales = self._between
            left, weights = kriging.given(used & ~self._is_flux)
            unseen = left * scales**2 + (self._offset_sigmas @ np.abs(weights)) ** 2
            variances += unseen * ~self._physics.is_flux(self._physics.published)
        sigmas = np.sqrt(np.maximum(variances, 0.0)).tolist()
        units = [min(each) if len(each) == 1 else None for each in self._units]
        estimates = {}
        for name, value, sigma in zip(
            self._physics.published, values.tolist(), sigmas, strict=True
        ):
            measured = residual = None
            if name in self._physics.probes and name in readings:
                measured = readings[name].value
                residual = measured - value
            unit = units[name in self._physics.fluxes]
            estimates[name] = Estimate(value, None, None, sigma, measured, residual, unit)
        return estimates


def _flux_shares(physics: Physics, grid: Grid, roughness: Mapping[str, float]) -> Floats:
    """Return the share of each published value that each rough constant changes directly.

    A flux is in proportion to its layer's conductivity, unless a flux probe sets its scale.
    """
    shares = np.zeros((len(physics.published), len(roughness)))
    if physics.fluxes.isdisjoint(physics.probes):
        layers = grid.axes[0].owners(physics.positions(physics.published)[:, 0])
        for i in np.flatnonzero(physics.is_flux(physics.published)):
            own = f"diffusivity/{layers[i]}"
            shares[i] = [share if name == own else 0.0 for name, share in roughness.items()]
    return shares
