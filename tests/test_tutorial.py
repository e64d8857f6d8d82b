"""The tutorial's commands, as they are printed, with only the ports changed."""

import json
import re
import shlex
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest

from testbed.broker import PATIENCE, Broker, Client, needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon, streamd
from testbed.environment import program

ROOT = Path(__file__).parents[1]
BROKER, EXPORT = (ROOT / "docs" / "tutorial.md").read_text().split("\n## From an export\n")


def blocks(language, part=EXPORT):
    return re.findall(rf"```{language}\n(.*?)```", part, re.S)


def commands(part):
    needs_mosquitto("the tutorial uses its clients")
    return [
        shlex.split(line.partition(">")[0]) for line in "".join(blocks("sh", part)).splitlines()
    ]


def run_in(folder, broker, command):
    if command[0] == "streamd":
        words = [broker.url if word.startswith("mqtt://") else word for word in command[1:]]
        files = (".csv", ".yaml", ".html")
        result = streamd(*(folder / word if word.endswith(files) else word for word in words))
    else:
        command = [program(command[0]), "-h", "127.0.0.1", "-p", str(broker.port), *command[1:]]
        result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
def test_the_tutorial_leads_from_a_broker_to_a_running_daemon(tmp_path):
    *steps, run = commands(BROKER)
    with Broker(tmp_path) as broker:
        for step in steps:
            run_in(tmp_path, broker, step)
        assert (tmp_path / "tags.csv").read_text() == blocks("csv", BROKER)[0]
        with (
            Client(broker) as client,
            Daemon(tmp_path, broker.url, (tmp_path / run[2]).read_text()),
        ):
            run_in(tmp_path, broker, steps[0])
            [estimate] = client.wait_for("streamd/estimate/signals/scada/works/flow")
            assert estimate["values"]["scada/works/flow"]["value"] == 84.2


@pytest.mark.slow
def test_the_tutorial_leads_from_an_export_to_a_live_alarm(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    init, replay, check, run, publish, listen, acknowledge = commands(EXPORT)
    broker = Broker(tmp_path)
    do = partial(run_in, tmp_path, broker)
    do(init)
    assert blocks("text")[0].strip() in do(replay).stderr
    assert re.search(r'data-sensor="(\w+)"', (tmp_path / "report.html").read_text())[1] == "east"
    do(check)
    config = (tmp_path / run[2]).read_text()
    with broker, Daemon(tmp_path, broker.url, config) as daemon:
        shutil.copy(daemon.config, tmp_path / run[2])
        do(publish)
        assert json.loads(blocks("json")[0]).items() <= json.loads(do(listen).stdout).items()
        do(acknowledge)
        wait_until(lambda: b'"acknowledged"' in retained(broker)[listen[-1]], "the acknowledgement")
