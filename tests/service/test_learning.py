"""From `init --broker` to an alarm, with no export and no edit but those of upkeep."""

import json
import shutil

import pytest
import yaml

from streamd.core.timebase import SECOND, rfc3339
from testbed import grid_town
from testbed.broker import wait_until
from testbed.daemon import Daemon, streamd
from testbed.engine import at
from testbed.peers import inflows

pytestmark = pytest.mark.slow
LONG = 600


def send(client, rows, *, retain=False):
    for time, values in rows:
        client.publish("plc", {"ts": time // 1000} | values, retain=retain)
    client.flush()


def started(folder, broker, client, first, *options):
    send(client, [first], retain=True)
    run = streamd(
        "init", "--broker", broker.url, "--listen", "1s", *options, "-o", folder / "a.yaml"
    )
    assert run.returncode == 0, run.stderr
    client.publish("plc", b"", retain=True)
    client.flush()
    return Daemon(folder, broker.url, (folder / "a.yaml").read_text())


def reach(client, topic, rows):
    send(client, rows)
    last = rfc3339(rows[-1][0])
    wait_until(lambda: any(b["time"] == last for b in client.bodies(topic)[-3:]), last, LONG)


def alarms(messages):
    """Return each alarm's messages. After a crash, one may be published a second time."""
    found = {}
    for topic, body in messages:
        if "/alarm/" in topic and body and body not in found.get(topic, ()):
            found.setdefault(topic, []).append(body)
    return found


def live_alarms(client):
    return alarms((t, json.loads(p)) for t, p in list(client.heard) if p and "/alarm/" in t)


def replayed_alarms(config, *options):
    run = streamd("replay", config, "--only", "alarms", *options)
    assert run.returncode == 0, run.stderr
    return alarms(json.loads(line).values() for line in run.stdout.splitlines())


def test_a_town_fits_itself_and_finds_a_leak_through_upkeep(tmp_path, broker, client):
    rows = grid_town.record(tmp_path, 11, [("leak", "J13", 25, 9.8, 11)])
    for _, values in rows[24 * 8 :]:
        values["P_J5"] += 0.4
    tags = ["tag,variable,unit,topic,select", "F_in,flow/in,m3/h,plc,F_in"]
    tags += [f"P_J{k},pressure/J{k},m,plc,P_J{k}" for k in grid_town.GAUGED]
    (tmp_path / "tags.csv").write_text("\n".join(tags))
    for _, values in rows:
        del values["P_J9"]
    inp, topic = tmp_path / "town.inp", "streamd/estimate/network"
    with started(
        tmp_path, broker, client, rows[0], "--tags", tmp_path / "tags.csv", "--inp", inp
    ) as daemon:
        reach(client, topic, rows[:48])
        assert daemon.wait_log('"learning"')["until"] == grid_town.date(7)
        daemon.kill()
        daemon.start()
        reach(client, topic, rows[48 : 24 * 7 + 1])
        daemon.kill()  # The round has begun.
        daemon.start()
        reach(client, topic, rows[24 * 7 + 1 : 24 * 8])
        assert "network: has a new fit" in (daemon.state / "learnt.yaml").read_text()

        config = yaml.load(daemon.config.read_text(), yaml.BaseLoader)
        config["sensors"]["P_J5"]["replaced"] = grid_town.date(8)
        daemon.reload(yaml.safe_dump(config, sort_keys=False))
        reach(client, topic, rows[24 * 8 : 24 * 8 + 12])
        daemon.kill()
        text = inp.read_text().replace("[PIPES]\n", "[PIPES]\nnew J20 end 90 100 120\n")
        inp.write_text(text.replace("[JUNCTIONS]\n", "[JUNCTIONS]\nend 16 0.1 day\n"))
        assert "network: has changed, and keeps" in streamd("check", daemon.config).stdout
        daemon.start()
        reach(client, topic, rows[24 * 8 + 12 :])
        live = live_alarms(client)
    first = live["streamd/alarm/likely_leak/network-1"][0]
    assert grid_town.date(9.8) < first["since"] < grid_town.date(10.3)
    assert "leak/J13" in first["suspects"]
    assert all(each["since"] > grid_town.date(9.8) for each, *_ in live.values())
    assert replayed_alarms(daemon.config) == live
    assert replayed_alarms(daemon.config, "--bounds", "6h") == live


def test_a_plant_with_no_network_names_a_drifting_meter(tmp_path, broker, client):
    table = inflows(28 * 24)[1]
    table[20 * 24 :, 2] *= [1 + 0.0008 * hour for hour in range(8 * 24)]
    names = ("north", "south", "east", "west")
    rows = [
        (at(3600 * hour), dict(zip(names, values, strict=True)))
        for hour, values in enumerate(table.round(2).tolist())
    ]
    with started(tmp_path, broker, client, rows[0]) as daemon:
        config = yaml.load(daemon.config.read_text(), yaml.BaseLoader)
        sensor = {each["select"]: name for name, each in config["sensors"].items()}
        config["sensors"][sensor["north"]]["usual"] = [1, 99]
        daemon.reload(yaml.safe_dump(config, sort_keys=False))
        topic = f"streamd/estimate/signals/{sensor['east']}"
        reach(client, topic, rows[:100])
        daemon.kill()
        daemon.start()
        # As in a back-fill, the readings are far ahead of the rounds.
        reach(client, topic, rows[100:])
        next_round = rfc3339(at(0) + 28 * 86400 * SECOND)
        wait_until(
            lambda: f'"until": "{next_round}"' in daemon.log.replace('":"', '": "'), patience=LONG
        )
        send(client, [(at(3600 * len(rows) - 1800), rows[-1][1])])
        fault = client.wait_for(f"streamd/alarm/sensor_fault/{sensor['east']}")[0]
        learnt = yaml.safe_load((daemon.state / "learnt.yaml").read_text())
        assert streamd("backup", daemon.config, tmp_path / "backup").returncode == 0
        wait_until(lambda: daemon.metric("streamd_pending_steps", model="peers") == 0)
        daemon.wait_metric("streamd_outbox_messages", 0)
        live = live_alarms(client)
    assert (fault["model"], fault["bias"]["value"] > 0) == ("peers", True)
    assert "2026-01-21" < fault["since"] < "2026-01-26"
    assert all(topic.endswith(sensor["east"]) for topic in live)
    assert sorted(learnt["models"]["peers"]["sensors"]) == sorted(sensor.values())
    low, high = learnt["sensors"][sensor["west"]]["usual"]
    assert low < table[:, 3].min() < table[:, 3].max() < high
    assert "usual" not in learnt["sensors"][sensor["north"]]
    assert not any("error" in each for each in learnt["sensors"].values())
    shutil.rmtree(daemon.state)
    shutil.copytree(tmp_path / "backup", daemon.state)
    assert replayed_alarms(daemon.config) == live
