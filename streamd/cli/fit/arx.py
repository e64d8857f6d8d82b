"""What `streamd fit` prints for an `arx` model: a config block to paste, or JSON, and a table."""

import math
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import yaml

from streamd.cli.outputs import Output
from streamd.config.document import read_document
from streamd.core.text import csv_row, printable, printable_json
from streamd.core.timebase import rfc3339
from streamd.estimators.reconcile.selection import Candidate
from streamd.fitting.arx import FittedArx, as_json
from streamd.models.arx.fit import Fit


class _Dumper(yaml.SafeDumper):
    """Writes text without quotes, as the config reader takes every value for text anyway."""


_Dumper.yaml_implicit_resolvers = {}
_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:null", re.compile(r"^(?:~|null|Null|NULL|)$"), None
)


def tell(candidate: Candidate) -> None:
    structure, verdict = candidate.structure, f"explains {max(candidate.explained, 0):.1%}"
    if not math.isfinite(candidate.score):
        verdict = "no fit"
    elif not candidate.is_stable:
        verdict = "unstable"
    orders = f"orders [{structure.poles}, {structure.inputs}], delay {structure.delay}"
    print(f"tried {orders}: {verdict}", file=sys.stderr, flush=True)


def show(fitted: FittedArx, config: Path, *, json: bool) -> None:
    """The figures are comments above the block, so that the whole can be pasted."""
    model = fitted.request.model
    block = _config_block(fitted, read_document(config).data["models"][model])
    if json:
        summary = as_json(fitted.fit, model, block, [*fitted.unused, *fitted.warnings()])
        print(printable_json(orjson.dumps(summary, option=orjson.OPT_INDENT_2)).decode())
        return
    lines = [*fitted.summary(), "", "To start from this fit, use this in place of the model:"]
    print("".join(f"# {printable(line)}".rstrip() + "\n" for line in lines) + block, end="")


def _config_block(fitted: FittedArx, written: Mapping[str, Any]) -> str:
    """Return the model's section as the user wrote it, with the fit as its start."""
    settings, found = fitted.fit.settings, fitted.initial()
    section = {key: value for key, value in written.items() if key not in ("initial", "fitted")}
    section["orders"] = [str(order) for order in settings.orders]
    section |= {"delay": str(settings.delay), "window": str(settings.window)}
    parameters = {
        key: {"value": _number(p["value"], 10), "sigma": _number(p["sigma"], 7)}
        for key, p in found["parameters"].items()
    }
    initial: dict[str, Any] = {"parameters": parameters}
    if settings.structure.size > 1:
        initial["correlation"] = [[_number(r, 8) for r in row] for row in found["correlation"]]
    if error := found["model_error"]:
        initial["model_error"] = {part: _number(sigma, 3) for part, sigma in error.items()}
    document = {"models": {fitted.request.model: section | {"initial": initial}}}
    return yaml.dump(
        document,
        None,
        _Dumper,
        default_flow_style=None,
        sort_keys=False,
        allow_unicode=True,
        width=200,
    )


def write_table(fit: Fit, file: Output) -> None:
    """Write every step of every event, as reconciled and as read."""
    columns = [f"{name}{kind}" for name in fit.pair.names for kind in ("", "_measured")]
    file.write(csv_row(["event", "time", *columns]))
    for number, each in enumerate(fit.by_event, 1):
        both = np.stack([each.reconciled, each.event.record.readings], axis=1)
        for time, row in zip(each.event.times, both.reshape(4, -1).T.tolist(), strict=True):
            file.write(csv_row([number, rfc3339(time), *row]))


def _number(value: float, digits: int) -> str:
    """Spell a number so that other YAML readers, which need a point before an exponent, agree."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", f"{value:.{digits}g}")
