import os
import signal
import time

import pytest

from testbed import echo, plant
from testbed.broker import needs_mosquitto, wait_until
from testbed.daemon import Daemon, replayed
from testbed.engine import START

WITH_ECHO = {"module": echo.__name__}


def two_models(flag, top=""):
    return f"""
        {top}
        sensors: {{a: {{topic: a, error: 1}}, b: {{topic: b, error: 1}}}}
        models:
          first: {{kind: echo, step: 1h, inputs: [a], flag: {flag}}}
          second: {{kind: echo, step: 1h, inputs: [b]}}
    """


def send(client, sensor, values, first=0):
    for hour, value in enumerate(values, first):
        client.sample(sensor, START + 3600 * hour, value)


def test_a_dead_worker_is_replaced_and_a_failing_model_is_isolated(tmp_path, broker, client):
    with Daemon(tmp_path, broker.url, two_models(tmp_path / "flag"), **WITH_ECHO) as daemon:
        send(client, "a", [1, echo.DIE_ONCE, echo.THROW, 2, echo.DIE, 3])
        send(client, "b", range(6))
        bodies = client.wait_for("streamd/estimate/first", 6)
        assert [b["quality"] for b in bodies] == ["good", "good", "bad", "good", "bad", "good"]
        assert bodies[-1]["diagnostics"] == {"skipped": 1, "steps": 4}
        assert {b["quality"] for b in client.wait_for("streamd/estimate/second", 6)} == {"good"}
        alarms = client.wait_for("streamd/alarm/model_error/first", 4)
        assert [alarm["active"] for alarm in alarms] == [True, False, True, False]
        assert "ValueError: unlucky" in daemon.log
        assert daemon.metric("streamd_worker_deaths_total") >= 5


def test_a_long_solve_delays_no_other_model_until_its_queue_is_full(tmp_path, broker, client):
    flag = tmp_path / "flag"
    config = two_models(flag, "limits: {pending_steps: 5}")
    with Daemon(tmp_path, broker.url, config, **WITH_ECHO) as daemon:
        send(client, "a", [echo.HANG])
        send(client, "b", range(3))
        client.wait_for("streamd/estimate/second", 3)
        send(client, "a", range(9), first=1)
        daemon.wait_metric("streamd_intake_paused", 1)
        send(client, "a", range(9), first=10)
        assert client.bodies("streamd/estimate/first") == []
        flag.touch()
        bodies = client.wait_for("streamd/estimate/first", 19)
        assert [body["diagnostics"]["steps"] for body in bodies] == list(range(1, 20))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_though_its_worker_is_killed(
    tmp_path, broker, client
):
    needs_mosquitto("iotcore reorders a burst across topics")
    distributed = pytest.importorskip("distributed")
    flag, samples = tmp_path / "flag", plant.record(20)
    table = tmp_path / "record.csv"
    table.write_text("tag,time,value\n" + "".join(f"{s},{t},{v!r}\n" for s, t, v in samples))
    (tmp_path / "plain.yaml").write_text(plant.CONFIG)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as observer,
    ):
        config = f"workers: {{dask: '{cluster.scheduler_address}'}}" + plant.CONFIG
        config += f"  slow: {{kind: echo, step: 10m, inputs: [a], flag: {flag}}}\n"
        config = config.replace("sensors:\n", "sensors:\n  a: {topic: a, error: 1}\n")
        with Daemon(tmp_path, broker.url, config, **WITH_ECHO):
            send(client, "a", [echo.HANG])
            wait_until(lambda: any(observer.processing().values()), "a step to be running")
            for sensor, seconds, value in samples:
                client.sample(f"plant/{sensor}", seconds, value)
            (worker,) = observer.run(os.getpid).values()
            os.kill(worker, signal.SIGKILL)
            flag.touch()
            assert client.wait_for("streamd/estimate/slow")[0]["values"]["a"]["value"] == echo.HANG
            live = client.wait_for(plant.STEPPED, 20)
    assert live == replayed(tmp_path / "plain.yaml", table)[plant.STEPPED]


def test_a_model_that_falls_behind_is_warned_of(tmp_path, broker, client):
    flag = tmp_path / "flag"
    config = f"""
        sensors: {{a: {{topic: a, error: 1}}}}
        models: {{slow: {{kind: echo, step: 0.01, inputs: [a], flag: {flag}}}}}
    """
    with Daemon(tmp_path, broker.url, config, **WITH_ECHO) as daemon:
        client.sample("a", START, 1)
        client.wait_for("streamd/estimate/slow", 1)
        for step in range(1, 40):
            flag.unlink(missing_ok=True)
            client.sample("a", START + step / 100, echo.HANG)
            time.sleep(0.2)
            flag.touch()
            client.wait_for("streamd/estimate/slow", step + 1)
            if "falling behind" in daemon.log:
                break
        warning = daemon.wait_log("falling behind")
        assert (warning["model"], warning["load"] >= 1) == ("slow", True)
        assert warning["advice"].startswith("set step: ")
