import json
import os
import pty
import subprocess
import sys

import pytest

from testbed.broker import Broker, Client, needs_mosquitto
from testbed.daemon import STREAMD, Daemon, replayed, streamd
from testbed.engine import START

CONFIG = """
sensors:
  level: {topic: plant/level, error: 0.05, range: [0, 8]}
  spare: {topic: plant/spare, range: [0, 1]}
models:
  each: {kind: signal, sensors: [level]}
"""


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "streamd", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(name in run.stdout for name in ("run", "check", "replay", "fit", "init", "demo"))
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert not imported & {"numpy", "scipy", "pydantic", "aiohttp"}


@pytest.mark.slow
def test_check_warns_and_fails(tmp_path):
    good = streamd("check", write(tmp_path, "good.yaml", CONFIG))
    assert (good.returncode, "valid (2 sensors, 1 model, 1 warning)" in good.stdout) == (0, True)
    assert "good.yaml:6: models.each.sensors[0]: 'level' has no max_rate" in good.stderr
    bad = streamd("check", write(tmp_path, "bad.yaml", CONFIG.replace("range", "rnage")))
    assert (bad.returncode, bad.stdout, bad.stderr.count("did you mean 'range'")) == (2, "", 2)


def test_replay_of_a_table_and_of_a_capture_agree(tmp_path):
    config = write(tmp_path, "config.yaml", CONFIG)
    table = write(tmp_path, "a.csv", "time,level\n2026-01-01T00:00:00Z,4\n2026-01-01T00:00:01Z,9\n")
    lines = [
        {"tst": f"2026-01-01T00:00:0{k}.000000Z+0000", "topic": "plant/level", "payload": payload}
        for k, payload in enumerate(["4", "9", "junk"])
    ]
    capture = write(
        tmp_path, "a.jsonl", "".join(json.dumps(x | {"retain": 0}) + "\n" for x in lines)
    )
    topics = replayed(config, table)
    assert list(topics) == ["streamd/estimate/each/level", "streamd/alarm/range/level"]
    assert replayed(config, capture) == topics
    assert not (tmp_path / "state").exists()
    other = streamd("replay", config, write(tmp_path, "b.csv", "time,x\n2026-01-01T00:00:00Z,4\n"))
    assert (other.returncode, "b.csv" in other.stderr) == (2, True)


def test_replay_shows_progress_on_a_terminal(tmp_path):
    config = write(tmp_path, "config.yaml", CONFIG)
    table = write(tmp_path, "a.csv", "time,level\n2026-01-01T00:00:00Z,4\n")
    terminal, stderr = pty.openpty()
    command, environment = [*STREAMD, "replay", config, table], os.environ | {"TERM": "xterm"}
    run = subprocess.run(command, stdout=subprocess.PIPE, stderr=stderr, env=environment)
    assert b"100%" in os.read(terminal, 65536)
    assert json.loads(run.stdout)["payload"]["seq"] == 1
    for descriptor in (terminal, stderr):
        os.close(descriptor)


def test_alarms_are_listed_acknowledged_and_shelved_through_the_broker(tmp_path):
    needs_mosquitto("it needs the retained flag of MQTT 5")

    def alarms(*options):
        run = streamd("alarms", daemon.config, "--json", *options)
        assert run.returncode == 0, run.stderr
        return {alarm["subject"]: alarm["state"] for alarm in json.loads(run.stdout)}

    with Broker(tmp_path) as broker, Client(broker) as client:
        with Daemon(tmp_path, broker.url, CONFIG) as daemon:
            for sensor in ("level", "spare"):
                client.sample(f"plant/{sensor}", START, 9)
            client.wait_for("streamd/alarm/range/spare")
            command = {"action": "shelve", "kind": "range", "subject": "level"}
            client.publish("streamd/command", command, retain=True)
            assert "retained" in daemon.wait_log("command ignored")["reason"]
            shelved = alarms("--ack", "range/level", "--shelve", "range/spare", "--for", "8h")
            assert shelved == {"level": "acknowledged", "spare": "shelved"}
            assert alarms("--unshelve", "range/spare")["spare"] == "unacknowledged"
            unknown = streamd("alarms", daemon.config, "--ack", "range/levle")
            assert (unknown.returncode, "did you mean 'range/level'" in unknown.stderr) == (2, True)
        listed = streamd("alarms", daemon.config)
        assert "level reads 9, outside its range" in listed.stdout
        assert "offline" in listed.stderr
        assert streamd("alarms", daemon.config, "--ack-all").returncode == 1


@pytest.mark.parametrize(
    "damage",
    [
        "sys.modules['llvmlite'] = None",
        "import numba; numba.core.dispatcher.Dispatcher.compile = lambda *_: 1 / 0",
    ],
)
def test_check_says_so_if_the_kernels_cannot_be_built(request, damage):
    config = request.config.rootpath / "examples" / "equations.yaml"
    program = f"import sys; {damage}; from streamd.cli import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", program, "check", config], capture_output=True, text=True
    )
    assert run.returncode == 1
    assert "cannot be built" in run.stderr and "Traceback" not in run.stderr


@pytest.mark.slow
def test_operators_commands_are_answered_through_the_broker(tmp_path):
    needs_mosquitto("it needs retained messages")
    config = CONFIG.replace("range: [0, 1]", "usual: [0, 1]")
    with (
        Broker(tmp_path) as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, config) as daemon,
    ):
        for sensor in ("level", "spare"):
            client.sample(f"plant/{sensor}", START, 9)
        client.wait_for("streamd/alarm/range/spare")
        client.publish("streamd/command", {"action": "acept", "id": "7"})
        (answer,) = client.wait_for("streamd/answer")
        assert (answer["id"], answer["obeyed"]) == ("7", False)
        assert "did you mean 'accept'" in answer["reason"]
        refused = streamd("alarms", daemon.config, "--accept", "range/level")
        assert (refused.returncode, "range/level is proven" in refused.stderr) == (2, True)
        options = "--accept range/spare --work sp* --until 2026-01-02 --user ann --note datum"
        run = streamd("alarms", daemon.config, *options.split(), "--all", "--json")
        assert run.returncode == 0, run.stderr
        (spare,) = (each for each in json.loads(run.stdout) if each["subject"] == "spare")
        assert [spare[key] for key in ("outcome", "user", "note")] == [
            "accepted",
            "ann",
            "datum",
        ]
