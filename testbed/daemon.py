"""The real `streamd` program, as a process of its own.

In tests it is forked from one that has done the imports, unless `fresh` asks for a new interpreter.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import urllib.error
import urllib.request

import yaml
from prometheus_client.parser import text_string_to_metric_families

from testbed.broker import PATIENCE, wait_until
from testbed.environment import free_port
from testbed.launcher import Forked

STREAMD = [sys.executable, "-m", "streamd"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _in_a_test():
    return "PYTEST_CURRENT_TEST" in os.environ


def streamd(*arguments, **options):
    """Run a command to its end. With `options` for `subprocess.run`, it has a new interpreter."""
    command, limit = [*STREAMD, *map(str, arguments)], 4 * PATIENCE
    if options or not _in_a_test():
        return subprocess.run(command, capture_output=True, text=True, timeout=limit, **options)
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        status = Forked("streamd", arguments, stdout, stderr).wait(limit)
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


def replayed(config, *data):
    """Return the payloads that `streamd replay` gives, by topic."""
    run = streamd("replay", config, *data)
    assert run.returncode == 0, run.stderr
    topics = {}
    for line in map(json.loads, run.stdout.splitlines()):
        topics.setdefault(line["topic"], []).append(line["payload"])
    return topics


def fetch(url):
    """Return a page's status and text. The status is None if nothing listens there."""
    try:
        with _DIRECT.open(url, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Daemon:
    def __init__(
        self,
        folder,
        url,
        config,
        environment=None,
        module="streamd",
        *,
        fresh=False,
        constants=None,
    ):
        """`constants` shortens waits: its keys name them in `streamd.service`, as `module:NAME`."""
        self._module, self._fresh = module, fresh or not _in_a_test()
        self._constants = {f"streamd.service.{k}": v for k, v in (constants or {}).items()}
        self.port = free_port()
        self.config = folder / "config.yaml"
        self.state = folder / "state"
        self.process = None
        self._url, self._environment = url, environment or {}
        self._log = folder / "daemon.log"
        self.configure(config)

    def configure(self, text):
        """Write the config, pointed at our broker and port."""
        config = yaml.load(textwrap.dedent(text), yaml.BaseLoader)
        config["mqtt"] = config.get("mqtt", {}) | {"url": self._url}
        config["http"] = config.get("http", {}) | {"listen": f"127.0.0.1:{self.port}"}
        config["state_dir"] = "state"
        self.config.write_text(yaml.safe_dump(config, sort_keys=False))

    def start(self, wait_for="/readyz"):
        module, arguments, environment = self._module, ["run", self.config], self._environment
        with self._log.open("ab") as log:
            if self._fresh:
                command = [sys.executable, "-m", module, *arguments]
                self.process = subprocess.Popen(command, stderr=log, env=os.environ | environment)
            else:
                self.process = Forked(module, arguments, log, log, environment, self._constants)
        try:
            if wait_for:
                self.wait_status(wait_for, 200)
        except BaseException:
            self.kill()  # No `with` has been entered that would stop it.
            raise
        return self

    def wait_status(self, route, status):
        def reached():
            assert self.process.poll() is None, self.log
            return self.get(route)[0] == status

        wait_until(reached, f"{route} to answer {status}")

    def get(self, route):
        return fetch(f"http://127.0.0.1:{self.port}{route}")

    def metric(self, name, **labels):
        """Return a series' value, or None if there is none."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        series = (each for family in families for each in family.samples)
        return next((s.value for s in series if (s.name, s.labels) == (name, labels)), None)

    def wait_metric(self, name, value, **labels):
        wait_until(lambda: self.metric(name, **labels) == value, f"{name}{labels} to be {value}")

    @property
    def log(self):
        return self._log.read_text()

    def wait_log(self, text, count=1):
        """Return the last log entry that has `text` in it."""
        wait_until(lambda: self.log.count(text) >= count, f"{text!r} in the log")
        return json.loads([line for line in self.log.splitlines() if text in line][-1])

    def reload(self, text):
        def reloads():
            return self.log.count('"reloaded"') + self.log.count("reload refused")

        before = reloads()
        self.configure(text)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: reloads() > before, "the reload")

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, kind, *_):
        if kind:
            print(self.log)
        if self.process.poll() is None:
            status = self.stop()
            assert kind or status == 0, self.log
