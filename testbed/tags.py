"""A small town with numbers for ids, for the tests of how `init` ties tags to elements."""

from streamd.cli.init import command
from streamd.site import load_site

TOWN = """
[JUNCTIONS]
101 10 10
104 12 10
J7 15 5
[RESERVOIRS]
R1 40
[TANKS]
1 60 3 0 6 15 0
[PIPES]
201 101 104 500 250 120
P2 104 J7 500 200 120
203 J7 1 500 200 120
[PUMPS]
PU1 R1 101 HEAD C
[CURVES]
C 40 28
[OPTIONS]
UNITS LPS
[END]
"""


def initialise(folder, *, table=None, town=False, name="plant.yaml", **options):
    """Run `init` with a tag table of this content, and with the town, and load the result."""
    if table is not None:
        options["tags"] = folder / "tags.csv"
        options["tags"].write_bytes(table if isinstance(table, bytes) else table.encode())
    if town:
        options["inp"] = folder / "town.inp"
        options["inp"].write_text(TOWN)
    command(output=folder / name, **options)
    return load_site(folder / name)


def export(folder, columns, hours=12):
    """Write hourly rows that go round each column's values."""
    rows = [
        [hour * 3600, *(values[hour % len(values)] for values in columns.values())]
        for hour in range(hours)
    ]
    path = folder / "export.csv"
    path.write_text("\n".join(",".join(map(str, row)) for row in [["time", *columns], *rows]))
    return [path]


def measured(site):
    measure = site.config.models["network"].measure
    return {sensor: variable for variable, sensors in measure.items() for sensor in sensors}
