"""What can be known of the containers without running them."""

import re
import tomllib
from pathlib import Path

import yaml

from streamd.site import load_site

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


SERVICES = read("compose.yaml")["services"]


def on_host(service, path):
    """Return the file of the repository that a service sees at `path`."""
    mounts = (volume.split(":") for volume in SERVICES[service]["volumes"])
    source, target, mode = next(m for m in mounts if Path(path).is_relative_to(m[1]))
    assert mode == "ro"
    file = DEPLOY / source / Path(path).relative_to(target)
    assert file.exists()
    return file


def test_ports_are_on_loopback_and_passwords_have_no_default():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 3
    assert all(re.fullmatch(r"\$\{\w+:-127\.0\.0\.1\}:\d+:\d+", port) for port in ports)
    assert "ports" not in SERVICES["prometheus"]
    settings = (each for s in SERVICES.values() for each in s.get("environment", {}).items())
    passwords = [value for name, value in settings if "PASSWORD" in name]
    assert len(passwords) == 4
    assert all(re.fullmatch(r"\$\{\w+:\?.+\}", value) for value in passwords)


def test_the_services_find_their_files_and_each_other():
    (path,) = re.findall(r'^CMD \["run", "(.+)"\]', (DEPLOY / "Dockerfile").read_text(), re.M)
    site = load_site(on_host("streamd", path))
    mqtt, (_, port) = site.config.mqtt, site.config.http.address
    assert not site.warnings
    assert mqtt.endpoint[:2] == ("mosquitto", 1883)
    passwords = {SERVICES[s]["environment"][mqtt.password_env] for s in ("streamd", "mosquitto")}
    assert len(passwords) == 1
    assert (
        f"{mqtt.username}:%s"
        in on_host("mosquitto", SERVICES["mosquitto"]["command"][1]).read_text()
    )

    config = SERVICES["prometheus"]["command"][0].removeprefix("--config.file=")
    (job,) = read(on_host("prometheus", config))["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"streamd:{port}"]}]

    command = SERVICES["alertmanager"]["command"]
    assert "--cluster.listen-address=" in command and "ports" not in SERVICES["alertmanager"]
    assert on_host("alertmanager", command[0].removeprefix("--config.file="))
    assert [each.alertmanager for each in site.config.notify] == ["http://alertmanager:9093"]
    (alertmanager,) = read(on_host("prometheus", config))["alerting"]["alertmanagers"]
    assert alertmanager["static_configs"] == [{"targets": ["alertmanager:9093"]}]

    provisioning = "/etc/grafana/provisioning"
    (source,) = read(on_host("grafana", f"{provisioning}/datasources/prometheus.yaml"))[
        "datasources"
    ]
    assert source["url"] == "http://prometheus:9090"
    (provider,) = read(on_host("grafana", f"{provisioning}/dashboards/streamd.yaml"))["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert on_host("grafana", home).parent == on_host("grafana", provider["options"]["path"])


def test_the_image_is_built_from_all_that_the_wheel_needs():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", dockerfile, re.M)
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {"pyproject.toml", project["readme"], "streamd"}
    assert set(" ".join(copies).split()) == set(admitted) == needed
    extras = re.search(r"^ARG EXTRAS=(.+)", dockerfile, re.M)[1].split(",")
    assert set(extras) <= set(project["optional-dependencies"])
