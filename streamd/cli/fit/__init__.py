"""`streamd fit`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from streamd.cli.arguments import ConfigPath, From, Until, period_of
from streamd.cli.terminal import fit_progress, warn
from streamd.core.errors import UserError, suggest
from streamd.core.text import printable

_OPTIONS = {
    "network": {"-o", "--report", "--inp-out"},
    "peers": {"-o", "--report"},
    "field": {"-o", "--report"},
    "arx": {"-o", "--report", "--csv", "--json", "--select"},
}
"""The kinds that can be fitted, each with the options that it takes."""
_NOT_KEPT = {
    "network": "nothing is kept for the key fitted without -o FILE",
    "peers": "nothing is kept without -o FILE, which the model's key `fitted` then names",
}


def command(
    config: ConfigPath,
    model: Annotated[str, typer.Argument(metavar="MODEL", help="The name of a model in it.")],
    data: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[DATA...]", help="Default: the kept history. For arx, one event a file."
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="For the key `fitted`.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write pictures of the fit.")
    ] = None,
    inp_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the calibrated network.")
    ] = None,
    start: From = None,
    until: Until = None,
    json: Annotated[bool, typer.Option("--json", help="arx: print the result as JSON.")] = False,
    select: Annotated[
        bool, typer.Option("--select", help="arx: choose the orders and the delay from the data.")
    ] = False,
    max_order: Annotated[int, typer.Option(min=1, max=12, help="For --select.")] = 4,
    max_delay: Annotated[int, typer.Option(min=0, max=10_000, help="For --select, in steps.")] = 48,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="arx: also write the reconciled record.")
    ] = None,
) -> None:
    """Learn a model from history."""
    import numpy as np

    from streamd.cli.outputs import claim
    from streamd.fitting.request import FitRequest
    from streamd.history.reader import History
    from streamd.history.recording import KeptRecording
    from streamd.ingest.recording import Recording
    from streamd.site import load_site

    site = load_site(config, unfitted=model)
    models, kinds = site.config.models, ", ".join(_OPTIONS)
    if model not in models:
        known = [each for each in models if models[each].kind in _OPTIONS]
        others = f"; it can fit {', '.join(known)}" if known else f"; it has none of {kinds}"
        raise UserError(f"{config}: no model is named '{model}'{suggest(model, known) or others}")
    if (kind := models[model].kind) not in _OPTIONS:
        raise UserError(f"{config}: '{model}' is a {kind} model; only {kinds} can be fitted")
    files = {"-o": output, "--report": report, "--inp-out": inp_out, "--csv": csv}
    for option, given in (files | {"--json": json, "--select": select}).items():
        if given and option not in _OPTIONS[kind]:
            raise UserError(f"{option}: does not apply to '{model}', whose kind is {kind}")
    period = period_of(start, until, site.config)
    recording = (
        Recording(data, period) if data else KeptRecording.of(History.of(site.config, warn), period)
    )
    data = list(recording.paths)
    with claim(files, site, data) as (fitted_file, page, inp, table), np.errstate(all="ignore"):
        fit, options = import_module(f"streamd.fitting.{kind}").fit, {}
        if kind == "arx":
            from streamd.cli.fit import arx

            options = {"limits": (max_order, max_delay), "tell": arx.tell} if select else {}
        with fit_progress(model) as progress:
            fitted = fit(FitRequest(site.config, model, recording, warn, progress), **options)
        for warning in fitted.warnings():
            warn(warning)
        if fitted_file:
            fitted_file.write(fitted.text)
        elif kind in _NOT_KEPT:
            warn(_NOT_KEPT[kind])
        if inp:
            inp.write(fitted.inp())
        if table:
            arx.write_table(fitted.fit, table)
        if page:
            page.write(fitted.report().of_fit(model, data, str(site.config.timezone)))
        if kind == "arx":
            arx.show(fitted, config, json=json)
        else:
            print(*map(printable, fitted.summary()), sep="\n")
        if kind == "field" and not fitted_file:
            print("\nTo use this, write it with -o FILE, and name that file under the key fitted.")
