"""The rules and the dashboard, against a real Prometheus that scrapes the demo."""

import json
import re
import subprocess
import time
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from playwright.sync_api import expect

from testbed.broker import wait_until
from testbed.browser import chromium, visit
from testbed.daemon import STREAMD, fetch
from testbed.environment import free_port, program

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "prometheus" / "rules.yml"
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "streamd.json").read_text())


def promtool(*arguments, text=None):
    command = [program("promtool"), *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def rules():
    return [
        rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]
    ]


@contextmanager
def serving(command, url):
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: process.poll() is not None or fetch(url)[0] == 200, url)
            assert process.poll() is None
            yield
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def demo():
    address = f"127.0.0.1:{free_port()}"
    command = [*STREAMD, "demo", "--listen", address, "--pace", "500ms", "--duration", "10m"]
    with serving(command, f"http://{address}/readyz"):
        yield address


@pytest.fixture
def prometheus(demo, tmp_path):
    """The shipped config, but for its targets and its pace. Yields a way to ask its API."""
    config = yaml.safe_load((RULES.parent / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(RULES.parent / name) for name in config["rule_files"]]
    del config["alerting"]
    (job,) = config["scrape_configs"]
    job["static_configs"] = [{"targets": [demo]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    command = [
        program("prometheus"),
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address={address}",
    ]

    def ask(route, parameters):
        status, text = fetch(f"http://{address}/api/v1/{route}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    with serving(command, f"http://{address}/-/ready"):
        yield ask


def eventually(ask, what):
    """As `wait_until`, at a pace that leaves the processor to the demo."""
    return wait_until(lambda: ask() or time.sleep(0.2), what)


def test_every_rule_is_tested_and_passes():
    tests = RULES.with_name("rules.test.yml")
    promtool("check", "config", RULES.with_name("prometheus.yml"))
    promtool("test", "rules", tests)
    checks = [
        c for test in yaml.safe_load(tests.read_text())["tests"] for c in test["alert_rule_test"]
    ]
    for fires in (True, False):
        tested = {check["alertname"] for check in checks if bool(check["exp_alerts"]) == fires}
        assert tested == {rule["alert"] for rule in rules()}


def test_the_dashboard_is_well_formed_and_draws_bounds_as_a_band():
    panels = DASHBOARD["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    assert all(panel["gridPos"]["x"] + panel["gridPos"]["w"] <= 24 for panel in panels)
    for a, b in combinations((panel["gridPos"] for panel in panels), 2):
        assert not all(a[p] < b[p] + b[s] and b[p] < a[p] + a[s] for p, s in ("xw", "yh")), (a, b)
    assert {p["datasource"]["uid"] for p in panels if p["type"] != "row"} == {"${datasource}"}

    (trend,) = (panel for panel in panels if panel.get("repeat") == "variable")
    metrics = {target["legendFormat"]: target["expr"].split("{")[0] for target in trend["targets"]}
    bands = [
        (metrics[override["matcher"]["options"]], metrics[setting["value"]])
        for override in trend["fieldConfig"]["overrides"]
        for setting in override["properties"]
        if setting["id"] == "custom.fillBelowTo"
    ]
    assert bands == [("streamd_estimate_upper", "streamd_estimate_lower")]


@pytest.mark.slow
def test_every_query_has_data_and_the_demos_alarm_alerts(demo, prometheus):
    values = {"__rate_interval": "1m", "__interval": "30s", "__range": "6h"}

    def filled(text):
        return re.sub(r"\$(\w+)", lambda match: values[match[1]], text)

    def query(text):
        return eventually(lambda: prometheus("query", {"query": text})["result"], text)

    def choices(selector, label):
        return eventually(lambda: prometheus(f"label/{label}/values", {"match[]": selector}), label)

    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        offered = choices(filled(selector), label)
        values[variable["name"]] = "level/Tank" if "level/Tank" in offered else offered[0]
    assert (values["instance"], values["variable"]) == (demo, "level/Tank")
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", ()):
            series = query(filled(target["expr"]))[0]
            assert series["value"][1] != "NaN"
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= {
                *series["metric"]
            }

    query('ALERTS{alertname="StreamdAlarm", alertstate="firing", severity=~"high|critical"}')
    assert not prometheus("query", {"query": 'ALERTS{alertname=~"Streamd(Config|Intake).*"}'})[
        "result"
    ]
    for metric in set(re.findall(r"(?:streamd|process)_\w+", " ".join(r["expr"] for r in rules()))):
        query(metric)
    promtool("check", "metrics", text=fetch(f"http://{demo}/metrics")[1])


@pytest.mark.slow
def test_the_status_page_marks_the_demos_burst_on_its_map(demo):
    with chromium() as browser, visit(browser, f"http://{demo}/") as page:
        expect(page.locator(".network .gauge[data-id=market]")).to_have_count(1)
        expect(page.locator(".network .leak[data-id=J7]")).to_have_count(1)
        expect(page.locator("#alarms")).to_contain_text("leak/J7")
        page.get_by_label("Find a variable").fill("docks")
        expect(page.locator("figcaption b")).to_have_text(["pressure/J13"])
        expect(page.locator(".chart .band")).to_have_count(1)
