from streamd.ingest.samples import Sample
from testbed.daemon import streamd
from testbed.engine import at
from testbed.peers import inflows

CONFIG = """
sensors: {a: {}, b: {}, c: {}}
models: {m: {kind: peers, step: 1h, sensors: [a, b, c]}}
"""


def test_a_fit_of_the_history_is_the_fit_of_its_export(start, tmp_path):
    """Each sensor's readings arrive in one piece, so most were late for the daemon."""
    live, table = start(CONFIG.partition("models")[0]), inflows(600, 3)[1]
    for name, values in zip("abc", table.T.tolist(), strict=True):
        live.archive()
        live.feed([Sample(name, at(3600 * hour), value) for hour, value in enumerate(values)])
    config, export = live.site.path, tmp_path / "export.csv"
    config.write_text(CONFIG)
    assert streamd("export", config, "-o", export).returncode == 0
    for data, name in [([], "kept.json"), ([export], "exported.json")]:
        run = streamd("fit", config, "m", *data, "-o", tmp_path / name)
        assert run.returncode == 0, run.stderr
    assert (tmp_path / "kept.json").read_text() == (tmp_path / "exported.json").read_text()
