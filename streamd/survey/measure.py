"""Which variable each sensor measures: the table's word, or a guess that the data bears out."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from streamd.core.errors import some
from streamd.core.plain import Floats
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.variables import MEASURED, Variable, list_variables
from streamd.survey.drives import Drive, Matched, drive_of, rate_drives, speed_unit
from streamd.survey.matching import Guess, Matcher
from streamd.survey.network_units import day_of_solutions, infer_units, unit_problem, unit_size
from streamd.survey.plausibility import wrong_kind, wrong_size
from streamd.survey.sensors import Sensor

_FEWEST_OF_A_RULE = 3


def choose_variables(
    sensors: list[Sensor], network: Network, inp: Path
) -> tuple[Matched, list[str]]:
    """Return the sensors that the network can use, with their variables, and notes on them."""
    variables, guesses = list_variables(network, MEASURED), _guesses(sensors, network)
    matched: Matched = []
    drives: list[Drive] = []
    notes: list[str] = []

    def is_kept(sensor: Sensor, variable: Variable, objection: str | None) -> bool:
        if objection and sensor.stated_variable:
            notes.append(f"Check that {sensor.name} is {variable.name}: {objection}.")
        elif objection:
            notes.append(f"{sensor.name} is not taken for {variable.name}: {objection}.")
        return not objection or bool(sensor.stated_variable)

    for sensor in sensors:
        guess, unit = guesses.get(sensor.name), sensor.settings.get("unit")
        variable = variables.get(sensor.stated_variable or (guess.variable if guess else ""))
        if variable is None:
            continue
        series = sensor.series
        if series and not is_kept(sensor, variable, wrong_kind(series, variable, network)):
            continue
        drive = drive_of(sensor, variable, network) if series else None
        if not drive.ratings if drive else variable.quantity == "speed" and speed_unit(unit):
            notes.append(
                f"{sensor.name} shows no usual rated speed. To measure {variable.name} with it, "
                "give it a scale of 1 / the rated speed, and no unit."
            )
        elif drive or not (problem := unit and unit_problem(unit, variable, network)):
            matched.append((sensor, variable))
            drives += [drive] if drive else []
        else:
            notes.append(f"{sensor.name} is not taken for {variable.name}: for {unit}, {problem}.")
    if not (read := [pair for pair in matched if pair[0].series]):
        return matched, notes
    solutions = day_of_solutions(inp, read, {drive.link: drive.speed for drive in drives})
    unitless = [pair for pair in read if "unit" not in pair[0].settings]
    notes += infer_units(network, unitless, solutions)
    bare = {name for name, guess in guesses.items() if guess.is_bare}
    objections = _objections(read, network, solutions, bare)
    tested = bare & objections.keys()
    borne_out = sum(objections[name] is None for name in tested)
    if borne_out >= max(_FEWEST_OF_A_RULE, 2 * len(tested) / 3):
        bare = set()  # So many are no coincidence: the plant numbers its tags as the file does.
    if any(objections.values()):  # The readings may be of a time when the pumps were off.
        at_rest = day_of_solutions(inp, read, {}, is_pumping=False)
        either = np.vstack([solutions[0], at_rest[0]]), np.vstack([solutions[1], at_rest[1]])
        objections = _objections(read, network, either, bare)
    refuted = {s.name for s, variable in read if not is_kept(s, variable, objections.get(s.name))}
    for sensor, _ in unitless:
        if sensor.name in refuted:
            sensor.settings.pop("unit", None)
    matched = [pair for pair in matched if pair[0].name not in refuted]
    if weak := [s.name for s, _ in matched if s.name in guesses and guesses[s.name].is_bare]:
        notes.append(f"Only a number ties these to their elements, so check them: {some(weak, 9)}.")
    return matched, notes + rate_drives(inp, network, drives, matched)


def _objections(
    read: Matched, network: Network, solutions: tuple[Floats, Floats], bare: set[str]
) -> dict[str, str | None]:
    """Test the size of each flow, pressure and level, and those in `bare` more narrowly."""
    return {
        sensor.name: wrong_size(
            sensor.series.values * unit_size(sensor.settings.get("unit"), variable, network),
            variable,
            network,
            solutions,
            is_bare=sensor.name in bare,
        )
        for sensor, variable in read
        if sensor.series and variable.measure != "ratio"
    }


def _guesses(sensors: list[Sensor], network: Network) -> dict[str, Guess]:
    matcher, guesses = Matcher(network), {}
    stated = {sensor.stated_variable for sensor in sensors}
    for sensor in sensors:
        series = sensor.series
        # A total's rate is a mean, which needs a max_rate that no record can give.
        if sensor.stated_variable is not None or (series and series.proposal.kind == "total"):
            continue
        tag = f"{sensor.name} speed" if speed_unit(sensor.settings.get("unit")) else sensor.name
        guess = matcher.guess(tag, binary=bool(series and series.proposal.kind == "status"))
        if guess and guess.variable not in stated and (series or not guess.is_bare):
            guesses[sensor.name] = guess
    # Two stations that each have a pump 1 number their own pumps, and the file does not.
    places = defaultdict(set)
    for guess in guesses.values():
        places[guess.variable].add(guess.place)
    return {
        name: guess
        for name, guess in guesses.items()
        if len(places[guess.variable]) == 1
        and not any(
            guess.place in each for each in places.values() if guess.place and len(each) > 1
        )
    }
