"""A fitted file means the same after another tool has saved it, and after the code has grown."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest

from streamd.cli import fit
from streamd.core.errors import UserError
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.models.network.inp import elements, reader
from streamd.site import load_site

RELEASED = Path(__file__).parents[1] / "service" / "released" / "format-1-fitted"
MODELS = {"arx": "sewer", "field": "wall", "peers": "districts", "network": "town"}
UNTIL = {"peers": "2026-01-18", "network": "2026-01-09"}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "site")


def messages(folder, kind):
    site = load_site(folder / f"{kind}.yaml")
    inputs = list(read_data(site.config, [folder / f"{kind}.csv"]))[-700:]
    return [message for batch in Replay(site).run(inputs) for message in batch]


def reorder(path, reverse):
    def in_order(pairs):
        return dict(sorted(pairs, key=lambda pair: pair[0], reverse=reverse))

    path.write_text(json.dumps(json.loads(path.read_text(), object_pairs_hook=in_order), indent=2))


@pytest.mark.parametrize("kind", MODELS)
def test_the_order_of_the_keys_means_nothing(folder, kind):
    path, data = folder / f"{kind}.fit.json", [folder / f"{kind}.csv"]
    fit.command(folder / f"{kind}.yaml", MODELS[kind], data, path, until=UNTIL.get(kind))
    before = messages(folder, kind)
    assert len(before) > 30
    for reverse in (False, True):
        reorder(path, reverse)
        assert messages(folder, kind) == before


@pytest.mark.parametrize("kind", ["peers", "network"])
def test_version_1_is_refused_once_its_order_is_lost(folder, kind):
    reorder(folder / f"{kind}.fit.json", reverse=False)
    with pytest.raises(UserError, match="its keys were put in another order"):
        load_site(folder / f"{kind}.yaml")


def test_a_new_fit_of_peers_knows_what_the_released_one_did(folder):
    def alarms():
        site = load_site(folder / "peers.yaml")
        inputs = (i for i in read_data(site.config, [folder / "peers.csv"]) if i.time >= start)
        bodies = (body for batch in Replay(site).run(inputs) for _, body in batch)
        # A standing alarm is published again each day, so only the raisings count.
        return [body for body in bodies if "kind" in body and body["time"] == body["since"]]

    start = json.loads((path := folder / "peers.fit.json").read_text())["state"]["time"] + 1
    then, *repeats = alarms()
    fit.command(
        folder / "peers.yaml", "districts", [folder / "peers.csv"], path, until="2026-01-18"
    )
    now, *others = alarms()
    assert [(each["subject"], each["active"]) for each in others + repeats] == [
        (then["subject"], True)
    ] * 2 * len(repeats)
    assert (now["subject"], now["time"]) == (then["subject"], then["time"])
    assert now["bias"]["value"] == pytest.approx(then["bias"]["value"], rel=0.01)


def test_a_further_field_of_a_link_makes_no_other_network(folder, monkeypatch):
    fields = [("material", str, dataclasses.field(default="iron"))]
    wider = dataclasses.make_dataclass("Link", fields, bases=(elements.Link,), frozen=True)
    monkeypatch.setattr(reader, "Link", wider)
    model = load_site(folder / "network.yaml").models["town"]
    assert {link.material for link in model._plant.network.links} == {"iron"}
