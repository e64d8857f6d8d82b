"""Builds a checked plant, and its compiler for the bounds, from the settings and the .inp file."""

from collections.abc import Sequence

from streamd.core.errors import Problem, SettingsError, UserError
from streamd.models.base import ModelContext
from streamd.models.network.bounds.compiler import Compiler
from streamd.models.network.hydraulics.gauges import bind_gauges, units_of
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Schedule
from streamd.models.network.hydraulics.tolerances import resolve_tolerances, select_junctions
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.reader import read_network
from streamd.models.network.inp.topology import walk
from streamd.models.network.inp.units import METRIC
from streamd.models.network.inp.variables import (
    PUBLISHED,
    Variable,
    list_variables,
    matching,
    why_unknown,
)
from streamd.models.network.review import refusals
from streamd.models.network.settings import NetworkSettings


def assemble(settings: NetworkSettings, context: ModelContext) -> Compiler:
    """Raises SettingsError with every problem."""
    try:
        network = read_network(settings.inp, settings.encoding)
    except UserError as error:
        raise SettingsError(Problem(("inp",), line) for line in str(error).splitlines()) from None
    problems = [Problem(("inp",), f"{settings.inp}: {cause}") for cause in refusals(network)]
    units = METRIC if settings.units == "metric" else network.units
    gauges = bind_gauges(settings.measure, network, units, context, problems)
    tolerances = resolve_tolerances(settings.uncertainty, network, units, problems)
    published = _published(settings.estimate, network, problems)
    leaks = _leak_sites(settings.leaks, network, problems)
    if problems:
        raise SettingsError(problems)
    schedule = Schedule(network, settings.start, context.timezone)
    follows, is_strict = settings.controls != "possible", settings.controls == "strict"
    plant = Plant(network, schedule, tolerances, gauges, follows, is_strict)
    return Compiler(
        plant,
        published,
        leaks,
        units_of(gauges, network) if settings.units == "sensors" else units,
        seconds=settings.step,
        drift=settings.uncertainty.resistance_drift * settings.step,
        tank_balance=settings.tank_balance,
        is_euler=settings.tank_step == "euler",
    )


def _published(
    patterns: Sequence[str], network: Network, problems: list[Problem]
) -> list[Variable]:
    variables = list_variables(network, PUBLISHED)
    names: list[str] = []
    for place, pattern in enumerate(patterns):
        names += (found := matching(pattern, variables))
        # level/* is fine in a network with no tank.
        if not found and pattern.removesuffix("/*") not in PUBLISHED:
            problems.append(Problem(("estimate", place), why_unknown(pattern, network, PUBLISHED)))
    return [variables[name] for name in dict.fromkeys(names)]


def _leak_sites(patterns: Sequence[str], network: Network, problems: list[Problem]) -> list[int]:
    sites: set[int] = set()
    for place, pattern in enumerate(patterns):
        try:
            sites.update(select_junctions(pattern, network))
        except ValueError as error:
            if pattern != "*":
                problems.append(Problem(("leaks", place), str(error)))
    return [node for node in walk(network) if node in sites]
