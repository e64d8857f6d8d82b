"""The tutorial's commands, as they are printed, with only the ports changed."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from testbed.broker import PATIENCE, Broker, needs_mosquitto, retained, wait_until
from testbed.daemon import Daemon, streamd
from testbed.environment import program

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


@pytest.mark.slow
def test_the_tutorial_leads_from_an_export_to_a_live_alarm(tmp_path):
    needs_mosquitto("the tutorial uses its clients")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    lines = [shlex.split(line.partition(">")[0]) for line in "".join(blocks("sh")).splitlines()]
    init, replay, check, run, publish, listen, acknowledge = lines

    def do(command):
        if command[0] == "streamd":
            files = (".csv", ".yaml", ".html")
            result = streamd(*(tmp_path / a if a.endswith(files) else a for a in command[1:]))
        else:
            command = [program(command[0]), "-h", "127.0.0.1", "-p", str(broker.port), *command[1:]]
            result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert result.returncode == 0, result.stderr
        return result

    do(init)
    assert blocks("text")[0].strip() in do(replay).stderr
    assert re.search(r'data-sensor="(\w+)"', (tmp_path / "report.html").read_text())[1] == "east"
    do(check)
    config = (tmp_path / run[2]).read_text()
    with Broker(tmp_path) as broker, Daemon(tmp_path, broker.url, config) as daemon:
        shutil.copy(daemon.config, tmp_path / run[2])
        do(publish)
        assert json.loads(blocks("json")[0]).items() <= json.loads(do(listen).stdout).items()
        do(acknowledge)
        wait_until(lambda: b'"acknowledged"' in retained(broker)[listen[-1]], "the acknowledgement")
