"""A standing alarm's figures and its outcome, from a model's findings to every output."""

import csv
import io
from types import SimpleNamespace

import pytest

from streamd.alarms.commands import check_command
from streamd.alarms.finding import Finding
from streamd.cli.replay.alarm_table import alarm_table
from streamd.config.alarms import AlarmSettings
from streamd.models import KINDS
from streamd.models.base import StepResult
from streamd.service import metrics
from streamd.web.relations import Concerns, other_suspects
from streamd.web.report.episodes import Episodes
from testbed import echo
from testbed.engine import Harness, at

KEY = ("sensor_fault", "t")
CONFIG = "sensors: {t: {}}\nmodels: {m: {kind: echo, step: 1h, inputs: [t]%s}}\n"


@pytest.fixture(params=["unbroken", "restarting"])
def play(request, tmp_path, monkeypatch):
    """Each hour has the finding's details, an outcome, or None. `ack` is an hour to acknowledge."""

    def run(hours, more="", ack=None):
        def step(self, frame):
            given = hours[round(frame.readings["t"].value)]
            if isinstance(given, dict):
                return StepResult({}, findings=(Finding(*KEY, "off", ("t",), given, False),))
            return StepResult({}, ended={KEY: given} if given else {})

        monkeypatch.setitem(KINDS, "echo", echo.KIND)
        monkeypatch.setattr(echo.Echo, "step", step)
        h = Harness(tmp_path, CONFIG % more)
        for hour in range(len(hours)):
            h.send("t", 3600 * hour, hour)
            if hour == ack:
                command = check_command({"action": "acknowledge", "kind": KEY[0], "subject": "t"})
                h.engine.board.command(command, at(400 * 86400))  # The wall clock is far ahead.
                h.commit()
            if request.param == "restarting":
                h.restart()
        h.finish()
        return h

    return run


def bodies(harness):
    return harness.bodies("alarm/sensor_fault/t")


@pytest.mark.parametrize("key", ["size", "bias"])
@pytest.mark.parametrize(
    ("found", "published"),
    [
        ([10, 11, 12, 12.9, 13.1, 16, 17.1, 12.1, 11.9], [10, 13.1, 17.1, 11.9]),
        ([-2, -2.5, -2.7, 2.7], [-2, -2.7, 2.7]),
        ([0, 0, 1], [0, 1]),
    ],
)
def test_an_amount_is_published_again_30_percent_from_the_last_message(play, key, found, published):
    h = play([{key: {"value": value, "sigma": 1}} for value in found])
    assert [body[key]["value"] for body in bodies(h)] == published


def test_an_interval_moves_by_its_larger_end(play):
    sizes = [{"lower": a, "upper": b} for a, b in [(0.1, 10), (1, 11), (3.2, 10), (3.2, 14)]]
    h = play([{"size": size} for size in sizes])
    assert [body["size"] for body in bodies(h)] == [sizes[0], *sizes[2:]]


def test_only_an_alarm_with_an_amount_is_repeated_daily(play):
    assert len(bodies(play([{"pipe": "P1"}] * 50))) == 1


def test_the_daily_message_keeps_the_acknowledgement_and_the_time_of_the_data(play):
    hours = [{"bias": {"value": 100 + k / 10}, "lost": {"value": k}} for k in range(50)]
    first, acknowledged, *daily = bodies(play(hours, ack=10))
    assert 0 < acknowledged["lost"]["value"] <= 10
    assert [(b["state"], b["lost"]["value"], b["bias"]["value"]) for b in daily] == [
        ("acknowledged", 24, 102.4),
        ("acknowledged", 48, 104.8),
    ]
    assert [body["time"][:10] for body in daily] == ["2026-01-02", "2026-01-03"]
    assert {body["since"] for body in daily} == {first["since"]}


def test_another_pipe_or_related_alarm_is_published(play):
    related = [{"pipe": "b", "related": each} for each in [("x/1", "y/2"), ("y/2", "x/1"), ()]]
    h = play([{"pipe": "a"}, {"pipe": "a"}, {"pipe": "b"}, *related])
    told = [(body["pipe"], len(body.get("related", ()))) for body in bodies(h)]
    assert told == [("a", 0), ("b", 0), ("b", 2), ("b", 0)]


@pytest.mark.parametrize("delay", ["", ", alarms: {off_delay: 2h}"])
def test_each_clearing_has_its_own_outcome(play, delay):
    h = play([{}, "repaired", None, None, {}, None, None, None], delay)
    assert [body.get("outcome") for body in bodies(h)] == [None, "repaired", None, "recovered"]


def test_an_outcome_is_forgotten_if_the_fault_returns_within_the_off_delay(play):
    h = play([{}, "accepted", {}, None, None, None], ", alarms: {off_delay: 2h}")
    assert [body.get("outcome") for body in bodies(h)] == [None, "recovered"]


def test_the_alarm_of_an_edited_model_is_withdrawn(play, monkeypatch):
    h = play([{}, {}])
    monkeypatch.setattr(echo.Echo, "step", lambda *_: StepResult({}))
    h.restart(CONFIG % ", flag: other")
    h.restart()
    h.send("t", 3 * 3600, 0)
    h.finish()
    assert [body.get("outcome") for body in bodies(h)] == [None, "withdrawn"]


def test_the_table_has_the_loss_up_to_the_clearing(play):
    place = {"began": "2025-12-31T20:00:00Z", "pipe": "P7", "coordinates": [-3.5, 8.0]}
    hours = [place | {"related": ["leak/m"], "lost": {"value": k, "unit": "m3"}} for k in (4, 5, 6)]
    episodes = Episodes(keep_all=True)
    for body in bodies(play([*hours, "repaired"])):
        episodes.take(body)
    header, row = csv.reader(io.StringIO(alarm_table(episodes.all, 0)))
    assert header[16:] == [
        "message",
        "began",
        "lost",
        "lost_unit",
        "pipe",
        "x",
        "y",
        "related",
        "outcome",
    ]
    assert row[17:] == [place["began"], "6", "m3", "P7", "-3.5", "8.0", "leak/m", "repaired"]


def test_the_page_the_report_and_the_metrics_point_at_the_location(tmp_path):
    engine = Harness(tmp_path, "sensors: {t: {}}").engine
    source = engine.board.source("town", "", AlarmSettings())
    leak = Finding("likely_leak", "town-1", "", ("leak/119", "leak/114"), {"location": "114"})
    engine.board.report(source, at(0), [leak])
    alarm, episodes = engine.board.alarms["likely_leak", "town-1"], Episodes()
    episodes.take(alarm.body())
    for concern in (alarm, *episodes.raised()):
        assert Concerns([concern]).marks("town", [])["incidents"] == [["114", "town-1", "high"]]
    assert other_suspects("town-1", alarm.suspects, alarm.location) == ["leak/114", "leak/119"]
    *_, places = metrics._alarms(SimpleNamespace(engine=engine))
    assert [sample.labels["location"] for sample in places.samples] == ["114"]
