"""What `streamd fit` has learnt about an `arx` model, and its file."""

from pathlib import Path

from streamd.core.errors import Problem, SettingsError
from streamd.core.plain import Plain
from streamd.estimators.reconcile.drift import Usual
from streamd.models.arx.settings import ArxSettings, Initial, Orders
from streamd.models.base import ModelContext
from streamd.models.fitted import Part, fitted_text, read_fitted, refusal, validated

_VERSION = 1


class ArxFit(Part):
    conditions: dict[str, Plain]
    """The settings without which the parameters mean nothing."""
    orders: Orders
    delay: int
    initial: Initial
    usual: Usual | None
    """None for a plant too slow to be watched for drift."""

    def text(self) -> str:
        return fitted_text("arx", _VERSION, self.model_dump(warnings=False))


def conditions_of(settings: ArxSettings, context: ModelContext) -> dict[str, Plain]:
    found = {key: getattr(settings, key) for key in ("input", "output", "step", "baseline")}
    if settings.baseline == "daily":
        found |= {"harmonics": settings.waves, "timezone": str(context.timezone)}
    return found


def with_fit(
    path: Path, settings: ArxSettings, context: ModelContext
) -> tuple[ArxSettings, Usual | None, str]:
    """Return the settings as the file completes them, and its digest. Raises SettingsError."""
    if settings.initial:
        raise SettingsError([Problem(("initial",), "expected either this or fitted, not both")])
    file = read_fitted(path, "arx", _VERSION)
    fit = validated(file, ArxFit)
    for key, value in conditions_of(settings, context).items():
        if (then := fit.conditions.get(key)) != value:
            raise refusal(path, f"was fitted with {key} {then}, not {value}; run streamd fit again")
    complete = settings.with_structure(fit.orders, fit.delay).model_copy(
        update={"initial": fit.initial}
    )
    if not 0 <= fit.delay <= 10_000 or set(fit.initial.parameters) != set(complete.parameter_names):
        raise refusal(path, "is damaged: its parameters do not suit its orders and delay")
    return complete, fit.usual, file.digest
