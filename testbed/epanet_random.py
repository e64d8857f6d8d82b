"""Small random networks that between them use everything an .inp file can hold."""

from pathlib import Path

import numpy as np
from epanet import toolkit as en

from testbed.epanet import simulate, trial, usual_gauges

# How many of each make one L/s.
FLOW_UNITS = {
    "CFS": 0.0353,
    "GPM": 15.85,
    "MGD": 0.0228,
    "IMGD": 0.019,
    "AFD": 0.07,
    "LPS": 1,
    "LPM": 60,
    "MLD": 0.0864,
    "CMH": 3.6,
    "CMD": 86.4,
    "CMS": 0.001,
}
# A ladder: J0 is fed by the pump, and the tanks hang on J5 and J2.
_LADDER = [(0, 1), (0, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5)]


class _Writer:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 2])
        self.unit = self.pick(list(FLOW_UNITS))
        self.is_us = self.unit in list(FLOW_UNITS)[:5]
        self.flow, self.metre = FLOW_UNITS[self.unit], 3.28 if self.is_us else 1
        self.millimetre = 1 / 25.4 if self.is_us else 1
        pressure = self.pick(["PSI", "FEET"] if self.is_us else ["METERS", "KPA", "BAR"])
        self.pressure = {"PSI": 1.42, "FEET": 3.28, "METERS": 1, "KPA": 9.8, "BAR": 0.098}[pressure]
        self.formula = self.pick(["H-W", "D-W", "C-M"])
        self.sections = {}
        self.add("OPTIONS", "UNITS", self.unit)
        self.add("OPTIONS", "PRESSURE", pressure)
        self.add("OPTIONS", "HEADLOSS", self.formula)
        self.add("OPTIONS", "ACCURACY", 1e-5)
        self.add("OPTIONS", "SPECIFIC GRAVITY", self.pick([1, 1, 1.1]))
        self.add("OPTIONS", "VISCOSITY", self.pick([1, 1.4]))
        self.add("OPTIONS", "DEMAND MULTIPLIER", self.pick([1, 0.7]))
        self.add("TIMES", "HYDRAULIC TIMESTEP", self.pick(["0:10", "0:30", "1:00"]))
        self.add("TIMES", "PATTERN TIMESTEP", self.pick(["0:20", "1:00", "2:00"]))
        self.add("TIMES", "PATTERN START", self.pick(["0:00", "2:00"]))
        self.add("TIMES", "START CLOCKTIME", self.pick(["12 AM", "10 PM"]))
        self.add("PATTERNS", "1", *rng.uniform(0.3, 1.6, 5))
        self.add("PATTERNS", "other", *rng.uniform(0.3, 1.6, 7))

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def chance(self, share):
        return self.rng.random() < share

    def between(self, low, high, unit=1):
        return self.rng.uniform(low, high) * unit

    def add(self, section, *words):
        line = " ".join(word if isinstance(word, str) else f"{word:.6g}" for word in words)
        self.sections.setdefault(section, []).append(line)

    def text(self):
        first = ["JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES"]
        names = dict.fromkeys([*first, *self.sections])
        return "".join("\n".join([f"[{n}]", *self.sections.get(n, ()), ""]) for n in names)

    def junction(self, name):
        self.add("JUNCTIONS", name, self.between(0, 15, self.metre), self.between(0, 5, self.flow))
        if self.chance(0.15):
            self.add("DEMANDS", name, self.between(0, 3, self.flow), "other")
            self.add("DEMANDS", name, self.between(-0.5, 2, self.flow))
        if self.chance(0.08):
            self.add("EMITTERS", name, self.between(0.05, 0.3, self.flow))

    def roughness(self):
        return self.between(
            *{"H-W": (80, 140), "D-W": (0.01, 2), "C-M": (0.01, 0.015)}[self.formula]
        )

    def pipe(self, name, start, end, status="OPEN"):
        size = self.between(100, 900, self.metre), self.between(110, 220, self.millimetre)
        minor = self.pick([0, 0, 8])
        self.add("PIPES", name, start, end, *size, self.roughness(), minor, status)
        if self.chance(0.04):
            self.add("LEAKAGE", name, self.between(0, 1), self.between(0, 0.02))

    def curve(self, name, points, x_unit, y_unit):
        for x, y in points:
            self.add("CURVES", name, x * x_unit, y * y_unit)

    def tank(self, name, junction):
        shape = "*"
        if self.chance(0.4):
            shape = f"{name}shape"
            self.curve(shape, [(0, 0), (1, 30), (3, 200), (5, 280)], self.metre, self.metre**3)
        levels = [each * self.metre for each in (self.between(1, 3.5), 0.5, 4)]
        foot, diameter = self.between(44, 48, self.metre), self.between(5, 16, self.metre)
        self.add("TANKS", name, foot, *levels, diameter, 0, shape, self.pick(["NO", "NO", "YES"]))
        self.pipe(f"{name}riser", *self.rng.permutation([junction, name]).tolist())
        if self.chance(0.2):
            self.pipe(f"{name}outlet", name, "J4", "CV")

    def pump(self, has_tank):
        kind = self.pick(["one", "three", "many", "power"])
        points = {"one": [(30, 45)], "three": [(0, 70), (25, 52), (50, self.between(5, 30))]}
        points["many"] = [(4, 62), (15, 58), (30, 45), (40, 41), (55, 15)]
        words = ["POWER", self.between(9, 14)] if kind == "power" else ["HEAD", "lift"]
        if kind != "power":
            self.curve("lift", points[kind], self.flow, self.metre)
        if self.chance(0.25):
            self.add("PATTERNS", "speed", 1, 0.9, 1.1, 0 if has_tank else 1, 0.95)
            words += ["PATTERN", "speed"]
        elif self.chance(0.3):
            words += ["SPEED", self.between(0.9, 1.15)]
        self.add("PUMPS", "pump", "source", "J0", *words)
        if has_tank and "PATTERN" not in words:
            self.pump_controls()

    def pump_controls(self):
        low, high = self.between(1, 2, self.metre), self.between(2.2, 3.9, self.metre)
        kind = self.pick(["level", "level", "rule", "time", "none"])
        if kind == "level":
            self.add("CONTROLS", "LINK pump", self.pick(["OPEN", 1.1]), "IF NODE T0 BELOW", low)
            self.add("CONTROLS", "LINK pump CLOSED IF NODE T0 ABOVE", high)
        elif kind == "rule":
            self.add("RULES", "RULE a\nIF TANK T0 LEVEL <", low, "\nTHEN PUMP pump STATUS IS OPEN")
            self.add("RULES", "RULE b\nIF TANK T0 LEVEL >", high, "\nTHEN PUMP pump SETTING IS 0")
        elif kind == "time":
            self.add("CONTROLS", "LINK pump CLOSED AT", self.pick(["TIME 1:10", "CLOCKTIME 1 AM"]))
            self.add("CONTROLS", "LINK pump OPEN AT TIME", self.pick(["1:50", "3:40"]))

    def valve(self, name, start, end):
        """Put a valve, with a pipe behind it, between two junctions."""
        kind = self.pick(["PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"])
        low, high, unit = {
            "PRV": (25, 50, self.pressure),
            "PSV": (30, 50, self.pressure),
            "PBV": (0.05, 2, self.pressure),
            "FCV": (1, 15, self.flow),
        }.get(kind, (5, 90, 1))
        words = [kind, self.between(low, high, unit), self.pick([0, 3]) + 2 * (kind == "PCV")]
        if kind == "GPV":
            words[1] = f"{name}loss"
            self.curve(words[1], [(0, self.pick([0, 0.1])), (5, 1), (20, 9)], self.flow, self.metre)
        elif kind == "PCV" and self.chance(0.5):
            words.append(f"{name}opening")
            self.curve(words[3], [(0, 0), (50, 20), (100, 100)], 1, 1)
        self.junction(f"{name}out")
        self.add("VALVES", name, start, f"{name}out", 120 * self.millimetre, *words)
        self.pipe(f"{name}tail", f"{name}out", end)
        if self.chance(0.25):
            changes = ["OPEN", "CLOSED"] + [self.between(low, high, unit)] * (kind != "GPV")
            self.add("CONTROLS", f"LINK {name}", self.pick(changes), "AT TIME 2:30")


def random_inp(seed):
    w = _Writer(seed)
    for number in range(6):
        w.junction(f"J{number}")
    w.add("PATTERNS", "tide", 1, 1.2, 0.9)
    w.add("RESERVOIRS", "source", 10 * w.metre, w.pick(["", "tide"]))
    tanks = w.pick([0, 1, 1, 1, 2])
    for number, junction in enumerate(["J5", "J2"][:tanks]):
        w.tank(f"T{number}", junction)
    w.pump(tanks > 0)
    special = w.rng.permutation([w.pick([0, 2]), 4]).tolist()
    for number, (start, end) in enumerate(_LADDER):
        ends = f"J{start}", f"J{end}"
        if number in special and w.chance(0.6):
            w.valve(f"V{number}", *ends)
        else:
            w.pipe(f"P{number}", *ends, "CV" if number in special and w.chance(0.5) else "OPEN")
    if w.chance(0.25):
        w.add("OPTIONS", "DEMAND MODEL PDA")
        w.add("OPTIONS", "MINIMUM PRESSURE", 5 * w.pressure)
        w.add("OPTIONS", "REQUIRED PRESSURE", 42 * w.pressure)
        w.add("OPTIONS", "PRESSURE EXPONENT", w.pick([0.5, 1]))
    w.add("OPTIONS", "EMITTER EXPONENT", w.pick([0.5, 0.8, 1]))
    w.add("OPTIONS", "BACKFLOW ALLOWED", w.pick(["YES", "NO"]))
    return w.text()


def has_steady_states(inp, steps, **plant):
    """Whether EPANET finds a real solution at every moment, rather than a cut-off district."""
    faults = []

    def watch(project, seconds):
        if seconds:
            nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
            heads = [abs(en.getnodevalue(project, node, en.HEAD)) for node in nodes]
            faults.append(max(heads) > 900 or en.getstatistic(project, en.RELATIVEERROR) > 1e-5)

    try:
        simulate(inp, steps, act=watch, **plant)
    except Exception:
        return False
    return not any(faults)


class Operator:
    """Works pumps and valves by hand at the steps, as an `act` for `simulate`."""

    def __init__(self, links, seed, step=3600):
        self._links, self._step = links, step
        self._rng = np.random.default_rng([seed, 3])

    def __call__(self, project, seconds):
        for name in self._links if seconds % self._step == 0 else ():
            link, is_open = en.getlinkindex(project, name), self._rng.random() < 0.6
            if self._rng.random() < 0.4:
                en.setlinkvalue(project, link, en.STATUS, float(is_open))


def operated_trial(folder, seed, steps, **settings):
    """Return a trial in which the pump and valves are worked by hand, and districts get cut off.

    A gauge reads zero where EPANET has a negative pressure. None if EPANET does not converge.
    """
    inp = Path(folder, "operated.inp")
    w = _Writer(seed)
    w.sections = {}
    for name in ("K0", "K1"):
        w.junction(name)
    w.add("PIPES", "lane", "K0", "K1", 300 * w.metre, 150 * w.millimetre, w.roughness())
    w.add("VALVES", "gate", "J3", "K0", 150 * w.millimetre, w.pick(["TCV", "PRV"]), 25 * w.pressure)
    inp.write_text(text := random_inp(seed) + w.text())
    links = ["pump", "gate", *(f"V{k}" for k in range(len(_LADDER)) if f"\nV{k} " in text)]
    gauges = usual_gauges(inp, 2) | {f"status/{name}": None for name in links}
    gauges |= {"pressure/K1": 0.2} if seed % 2 else {}
    errors = []

    def act(project, seconds, operate=Operator(links, seed)):  # noqa: B008
        errors.append(en.getstatistic(project, en.RELATIVEERROR) if seconds else 0.0)
        operate(project, seconds)

    def drain(step, readings):
        readings |= {k: max(v, 0.0) for k, v in readings.items() if k.startswith("pressure/")}

    plant = {"resistance": 0.0 if "[LEAKAGE]" in text else 0.1, "act": act}
    keys = {"seed": seed, "gauges": gauges, "plant": plant, "spoil": drain, "window": 1}
    try:
        run = trial(folder, inp, steps, **keys | settings)
    except Exception as error:
        if "Error 110" not in str(error) and "EPANET gave up" not in str(error):
            raise
        return None
    return run if max(errors) <= 1e-5 else None


def random_trial(folder, seed, steps, spread=0.1, **settings):
    """Return a trial of a random network, or None if part of the network runs dry.

    Resistances are off by up to the share `spread`.
    """
    inp = Path(folder, "random.inp")
    inp.write_text(text := random_inp(seed))
    # The harness changes lengths, and with them the leakage.
    plant = {"resistance": 0.0 if "[LEAKAGE]" in text else spread}
    if not has_steady_states(inp, steps, seed=seed, **plant):
        return None
    hidden = [("level", "status"), ("level",), (), ()][seed // 2 % 4]
    gauges = {k: error for k, error in usual_gauges(inp, 2).items() if not k.startswith(hidden)}
    settings = {
        "controls": ["possible", "followed", "possible", "strict"][seed % 4],
        "window": 1,
        "uncertainty": {"resistance": f"{spread:.0%}"},
    } | settings
    return trial(folder, inp, steps, seed=seed, gauges=gauges, plant=plant, **settings)
