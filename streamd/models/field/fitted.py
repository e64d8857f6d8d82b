"""What `streamd fit` has learnt about a field, and its file."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.interpolate import RegularGridInterpolator

from streamd.core.intervals import LARGEST
from streamd.core.plain import Floats
from streamd.models.field.constants import constants_of
from streamd.models.field.physics import Physics
from streamd.models.fitted import Part, fitted_text, read_fitted, refusal, validated

_VERSION = 1
_Size = Annotated[float, Field(ge=0, lt=LARGEST)]


class Learnt(Part):
    value: float = Field(gt=-LARGEST, lt=LARGEST)
    sigma: _Size


class Constant(Learnt):
    determined: bool


class Probe(Part):
    position: list[float]
    offset: Learnt
    """What it reads above the truth."""
    bend: float = Field(gt=-LARGEST, lt=LARGEST)
    """How far the truth there lies above the model, steadily."""


class FieldFit(Part):
    size: list[float]
    thicknesses: list[float]
    constants: dict[str, Constant]
    probes: dict[str, Probe]
    process_sigma: _Size
    between: list[_Size]
    """The scale times the activity of the error between the probes, at evenly spaced points."""

    def text(self) -> str:
        return fitted_text("field", _VERSION, self.model_dump())

    def between_at(self, points: Floats) -> Floats:
        count = round(len(self.between) ** (1 / len(self.size)))
        axes = tuple(np.linspace(0, length, count) for length in self.size)
        values = np.reshape(self.between, [count] * len(axes))
        return np.asarray(
            RegularGridInterpolator(axes, values)(np.clip(points, 0, self.size)), float
        )

    def relative_error(self, term: str) -> float:
        """Return the standard error of a term of the equation as a share; infinite if unfitted."""
        family, _, layer = term.partition("/")
        names: tuple[str, ...] = (family,)
        if layer:
            names = (family, "capacity", f"layer{int(layer) + 1}/")
        found = [c.sigma / abs(c.value) for n, c in self.constants.items() if n.startswith(names)]
        return max(found, default=np.inf)

    def offsets(self, physics: Physics) -> Floats:
        """Return each probe's offset, its sigma and the bend; zero for one that is new or moved."""
        found = np.zeros((3, len(physics.probes)))
        for k, (name, position) in enumerate(physics.probes.items()):
            if (probe := self.probes.get(name)) and probe.position == position:
                found[:, k] = probe.offset.value, probe.offset.sigma, probe.bend
        return found


def read_fit(path: Path, physics: Physics) -> tuple[FieldFit, str]:
    """Return a fit of this field and its digest, or raise SettingsError."""
    file = read_fitted(path, "field", _VERSION)
    fit, own = validated(file, FieldFit), constants_of(physics)
    if (fit.size, fit.thicknesses) != (physics.size, [each.thickness for each in physics.layers]):
        raise refusal(path, "was fitted for another size or other layers; run streamd fit again")
    for name, constant in fit.constants.items():
        is_kept = name.endswith("capacity") and constant.value > 0
        if not is_kept and not constant.value * own.get(name, 0.0) > 0:
            cause = f"its {name} is absent from the config, or of the other sign"
            raise refusal(path, f"{cause}; run streamd fit again")
    count = round(len(fit.between) ** (1 / len(fit.size)))
    if count < 2 or count ** len(fit.size) != len(fit.between):
        raise refusal(path, "is damaged: between has the wrong length")
    return fit, file.digest
