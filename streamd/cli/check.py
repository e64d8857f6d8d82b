"""`streamd check`."""

import json
import sys
from typing import TYPE_CHECKING

from streamd.cli.arguments import ConfigPath
from streamd.core.errors import DataError, RunError
from streamd.core.text import counted, printable
from streamd.core.timebase import rfc3339

if TYPE_CHECKING:
    from streamd.site import Site


def command(config: ConfigPath) -> None:
    """Find offline whatever a start or a reload would refuse, and warn of what will disappoint."""
    from streamd.service.preflight import check_runnable
    from streamd.site import REINSTALL, load_site

    site = load_site(config)
    for warning in site.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for name, model in site.models.items():
        for note in model.notes():
            print(printable(f"{name}: {note}"))
    site = _as_it_would_run(site)
    check_runnable(site)
    for name in site.config.sensors:
        print(printable(f"{name}: {site.watches[name]}"))
    for gap in site.watches.gaps(site.config.sensors):
        print(printable(gap))
    if any(model.has_bounds for model in site.models.values()):
        from streamd.estimators.bounds.self_test import kernel_failure
        from streamd.models.bounded import BoundedModel

        bounded = (m for m in site.models.values() if isinstance(m, BoundedModel) and m.has_bounds)
        if failure := kernel_failure(dict.fromkeys(t for m in bounded for t in m.kernel_tests())):
            raise RunError(f"the kernels for the bounds cannot be built: {failure}. {REINSTALL}")
    counts = {"sensor": len(site.config.sensors), "model": len(site.config.models)}
    if site.warnings:
        counts["warning"] = len(site.warnings)
    summary = ", ".join(counted(count, noun) for noun, count in counts.items())
    print(printable(f"{config}: valid ({summary})"))


def _as_it_would_run(site: "Site") -> "Site":
    """Add what was learnt, and say what a start would keep of each model that has changed."""
    from streamd.engine.core import Engine
    from streamd.history.editions import Editions
    from streamd.history.reader import saved_records

    try:
        records = saved_records(site.config.state_dir, "model", "conditions", "service")
        site = Editions.of(site.config).running(site)[0]
    except DataError as error:
        print(printable(f"What the models would keep is not known: {error}"), file=sys.stderr)
        return site
    if site.config.learn and not site.config.history:
        print("warning: learn: nothing is learnt with history: false", file=sys.stderr)
    elif site.config.learn and (note := records.get(("service", "learning"))):
        due, summary = rfc3339(json.loads(note)["due"]), site.config.state_dir / "learnt.yaml"
        print(printable(f"learn: the next round is at {due}; what was learnt is in {summary}"))
    for name, runner in Engine(site, records).runners.items() if records else ():
        if runner.edit:
            print(printable(f"{name}: {runner.edit}"))
    return site
