"""All that the engine keeps for one sensor."""

from streamd.core.plain import Plain
from streamd.engine.checks import SensorChecks
from streamd.engine.conditioning import Conditioner
from streamd.engine.excursions import RangeCheck
from streamd.engine.rejected import RejectionMonitor
from streamd.engine.signals import SignalRunner
from streamd.engine.stepped import SteppedRunner
from streamd.ingest.samples import Sample


class Channel:
    __slots__ = (
        "checks",
        "conditioner",
        "held",
        "range",
        "rejected",
        "runners",
        "signals",
        "window",
    )

    def __init__(self, checks: SensorChecks, rejected: RejectionMonitor) -> None:
        self.checks, self.rejected = checks, rejected
        self.conditioner = Conditioner(checks.settings)
        self.window = self.conditioner.window
        self.range = RangeCheck.of(checks.settings)
        self.signals: list[SignalRunner] = []
        self.runners: list[SteppedRunner] = []
        self.held: Sample | None = None
        """The sample that still stands, for a model that is added or edited later."""

    def hold(self, sample: Sample, is_code: bool) -> None:
        self.held = None if is_code else Sample(sample.sensor, sample.latest, sample.value)

    def save(self) -> Plain:
        accepted = self.checks.save_accepted()
        return ({"accepted": accepted} if accepted else {}) | {
            "times": self.window.times,
            "conditioner": self.conditioner.save(),
            "conversion": self.checks.settings.conversion,
            "rejected": self.rejected.save(),
            "checks": self.checks.save(),
            "range": self.range and self.range.save(),
            "held": self.held and self.held[1:],
            "signals": {each.signal.model: each.signal.save() for each in self.signals},
        }

    def restore(self, record: Plain) -> None:
        """Take what belongs to this channel, leaving the signals of other models in `record`."""
        self.window.restore(record["times"])
        self.rejected.restore(record.get("rejected"))
        self.checks.restore(record["checks"])
        if "accepted" in record and record["conversion"] == self.checks.settings.conversion:
            self.checks.restore_accepted(record["accepted"])
        if record.get("conversion") != self.checks.settings.conversion:
            self.checks.value = record["held"] = record["range"] = None  # They were in other terms.
        elif "conditioner" in record:
            self.conditioner.restore(record["conditioner"])
        if record["held"] and self.checks.settings.hold:
            self.held = Sample(self.checks.name, *record["held"])
            for runner in self.runners:
                runner.framer.hold(self.held)
        for signal in (each.signal for each in self.signals):
            if state := record["signals"].pop(signal.model, None):
                signal.restore(state)
        if self.range and record.get("range"):
            self.range.restore(record["range"])
        elif self.range and self.checks.value is not None:
            # The state is from before this check, so its last reading has yet to be judged.
            self.range.is_code(self.checks.time, self.checks.value, 0.0)
            for each in self.signals:
                each.signal.forget_if_out_of_range()
