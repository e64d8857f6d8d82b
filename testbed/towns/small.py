"""The demo's town with other pipes and customers, logged hourly and fitted on its first days."""

import shutil
from datetime import datetime, timedelta

from streamd.cli import fit
from testbed.epanet_town import TOWN
from testbed.towns import cases
from testbed.towns.simulate import PREFIX, simulate

START, HISTORY = datetime(2018, 1, 1), 8
GAUGES = cases.gauges(TOWN, 8, ["P24", "P6", "P9", "P11"])
_SENSORS = {
    "pressure": "{error: 0.5}",
    "level": "{error: 0.05}",
    "flow": "{unit: m3/h, error: 2% + 2}",
    "status": "{}",
}


def day(number):
    return START + timedelta(days=number)


def fitted_town(folder, model, events, factor):
    """Write record.csv, plant.yaml and its fit. `factor` is the town's demand in each hour."""
    simulate(TOWN, GAUGES, events, folder, START, len(factor) // 24, 3600, factor=factor)
    shutil.copy(TOWN, folder)
    names = {f"{PREFIX[g['kind']]}_{g['id']}": g for g in GAUGES}
    lines = ["sensors:", *(f"  {name}: {_SENSORS[g['kind']]}" for name, g in names.items())]
    lines += ["models:", f"  {model}:", "    kind: network", "    inp: town.inp", "    step: 1h"]
    lines += ["    fitted: plant.fit.json", "    bounds: false", "    measure:"]
    lines += [f"      {g['kind']}/{g['id']}: {name}" for name, g in names.items()]
    (config := folder / "plant.yaml").write_text("\n".join([*lines, ""]))
    record, fitted = [folder / "record.csv"], folder / "plant.fit.json"
    fit.command(config, model, record, fitted, until=f"{day(HISTORY):%F}")
    return folder
