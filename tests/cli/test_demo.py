import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from testbed.broker import is_listening
from testbed.daemon import STREAMD, fetch
from testbed.environment import free_port, program
from testbed.grids import slow


@pytest.mark.parametrize("broker", [slow("Mosquitto"), "iotcore"])
def test_the_demo_shows_bounds_and_the_alarm_and_cleans_up_on_ctrl_c(tmp_path, broker):
    if broker == "Mosquitto":
        (tmp_path / "mosquitto").symlink_to(program("mosquitto"))
    port = free_port()
    demo = subprocess.Popen(
        [*STREAMD, "demo", "--pace", "0", "--duration", "2m", "--listen", f"127.0.0.1:{port}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"PATH": str(tmp_path)},
        start_new_session=True,
    )
    try:
        output = ""
        while "Its page" not in output and (line := demo.stdout.readline()):
            output += line
        assert "ALARM sensor_fault/" in output
        assert fetch(re.search(r"Status page: (\S+)", output)[1])[0] == 200
        status, page = fetch(re.search(r"Its page: (\S+)", output)[1])
        assert (status, "Sensor fault: " in page, "Log in" in page) == (200, True, True)
    finally:
        os.killpg(demo.pid, signal.SIGINT)
        output += demo.communicate(timeout=60)[0]
    assert demo.returncode == 0, output
    held, checked = re.search(r"inside (\d+) of (\d+) bounds", output).groups()
    assert int(held) == int(checked) > 100
    broker_port = re.search(rf"Broker \({broker}\): mqtt://127.0.0.1:(\d+)", output)[1]
    assert not is_listening(int(broker_port))
    assert not is_listening(port)
    assert not Path(re.search(r"Config: (.+)", output)[1]).parent.exists()
