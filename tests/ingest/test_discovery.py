"""Each payload's proposed sensors must give its readings, at their own times."""

import json

import pytest

from streamd.config.settings import Config
from streamd.ingest import discovery
from streamd.ingest.discovery import Discovery, Received
from testbed.ingest import NEW_YEAR, NOW, brief, metric, router, sparkplug

ISO, S, MS = "2026-01-01T00:00:00Z", NEW_YEAR // 10**6, NEW_YEAR // 1000


def discover(*messages, retained=False):
    received = [
        Received(topic, raw if isinstance(raw, bytes) else json.dumps(raw).encode(), retained, NOW)
        for topic, raw in messages
    ]
    found = Discovery(Config(), lambda: received)
    return found, list(found.samples()), received


def point(site, level):
    return {"name": "tank", "tags": {"site": site}, "fields": {"level": level}, "timestamp": S}


STAMPED = [
    ({"value": "3.5", "ts": MS, "unit": "m", "qualityCode": 192}, {"t": 3.5}),
    ({"ts": ISO, "flow": 1.5, "run": True, "fw": "1.2", "seq": 7}, {"t/flow": 1.5, "t/run": 1}),
    (
        {"Time": ISO, "ENERGY": {"TotalStartTime": "2020-01-01T00:00:00", "Power": 412}},
        {"t/ENERGY.Power": 412},
    ),
    ({"received_at": ISO, "up": {"decoded": {"level": 3.5}}}, {"t/up.decoded.level": 3.5}),
    ({"meta": {"stamp": MS}, "data": {"p": 2}}, {"t/data.p": 2}),
    ({"readingDate": ISO, "reading": 2, "quality": "GOOD"}, {"t/reading": 2}),
    (
        {"tags": [{"id": "A.B", "v": 3.5, "t": S}, {"id": "C", "v": 1, "t": S}]},
        {"A.B": 3.5, "C": 1},
    ),
    (
        [{"name": "A", "value": 2, "when": ISO}, {"name": "B", "value": 3, "when": ISO}],
        {"A": 2, "B": 3},
    ),
    ({"tag": "PT-1.PV", "value": 2, "ts": S}, {"PT-1.PV": 2}),
    ({"log": {"history": [{"timestamp": S, "p": 300}]}}, {"t/log.history.p": 300}),
    ({"data": [[S, 3.5]]}, {"t/data.1": 3.5}),
    ({"times": [S], "flow": [3.5]}, {"t/flow": 3.5}),
    ([{"bn": "well/", "bt": S, "n": "level", "u": "m", "v": 3.5}], {"well/level": 3.5}),
    ({"timestamp": MS, "values": [{"id": "P.L", "v": 2, "q": True, "t": MS}]}, {"P.L": 2}),
    ({"metrics": [point("n", 1), point("s", 2)]}, {"t/n/tank.level": 1, "t/s/tank.level": 2}),
    (f'tank,site=n level=1.5,on=t,x="y" {S}'.encode(), {"t/n/tank.level": 1.5, "t/n/tank.on": 1}),
    (
        {"Messages": [{"DataSetWriterId": 1, "Timestamp": ISO, "Payload": {"L": {"Value": 2}}}]},
        {"L": 2},
    ),
    ({"L": {"Value": {"Type": 10, "Body": 2}, "SourceTimestamp": ISO}}, {"L": 2}),
    ({"L": {"Value": 2, "SourceTimestamp": ISO, "StatusCode": 0}}, {"t/L": 2}),
]


@pytest.mark.parametrize(("payload", "readings"), STAMPED, ids=range(len(STAMPED)))
def test_each_number_is_read_at_its_own_time(payload, readings):
    found, _, [message] = discover(("t", payload))
    daemon = router({name: address.settings() for name, address in found.addresses.items()})
    expected = [(name, NEW_YEAR, value) for name, value in readings.items()]
    assert sorted(brief(daemon.decode(*message))) == sorted(expected)


def test_sparkplug_is_named_by_its_birth_and_aliases_alone_get_a_note():
    birth = [metric(name=n, alias=k, datatype=10, double=2.5) for k, n in enumerate(["L", "bdSeq"])]
    data = sparkplug(1, metric(alias=0, double=3.5), time=NEW_YEAR + 1000)
    found, samples, _ = discover(
        ("spBv1.0/g/DBIRTH/n/d", sparkplug(0, *birth)),
        ("spBv1.0/g/DDATA/n/d", data),
        ("spBv1.0/g/NDATA/other", data),
        ("spBv1.0/STATE/host", {"online": True}),
    )
    settings = {"topic": "spBv1.0/g/DDATA/n/d", "format": "sparkplug", "select": "L"}
    assert {name: each.settings() for name, each in found.addresses.items()} == {"L": settings}
    assert [sample.value for sample in samples] == [2.5, 3.5]
    assert "spBv1.0/g/NDATA/other" in found.notes[0]


def test_devices_that_share_a_topic_are_told_apart_and_a_message_number_is_no_device():
    shared = [("radio", {"id": device, "c": device / 10}) for device in (37, 12, 37)]
    numbered = [("plc", {"id": number, "c": 1}) for number in (5, 6, 7)]
    found, samples, _ = discover(*shared, *numbered)
    assert list(found.addresses) == ["plc/c", "radio/37/c", "radio/12/c"]
    assert {sample.value for sample in samples if sample.sensor == "radio/12/c"} == {1.2}


def test_an_uptime_in_place_of_a_time_stamp_gives_way_to_the_arrival():
    found, samples, _ = discover(("t", {"time": 5120, "p": 2}))
    assert found.addresses["t/p"].settings()["time_source"] == "arrival"
    assert brief(samples) == [("t/p", NOW, 2)]


def test_a_retained_value_with_no_time_shows_its_size():
    assert brief(discover(("t", b"3.5"), retained=True)[1]) == [("t", NOW, 3.5)]


def test_the_output_of_any_streamd_is_skipped():
    found, _, _ = discover(
        ("streamd/value/m/a", b"1"),
        ("site/two/status", {"online": False}),
        ("site/two/estimate/m", {"value": 1}),
        ("site/two/level", b"2"),
    )
    assert list(found.addresses) == ["site/two/level"]


def test_bad_payloads_cost_nothing_else_and_the_sensors_are_limited(monkeypatch):
    monkeypatch.setattr(discovery, "MOST_SENSORS", 20)
    bad = [b"", b"{", b"\xff\x00", b"[" * 99, b"null", b'{"":1}', b'{"values":[1],"Messages":[2]}']
    found, _, _ = discover(
        *((f"bad/{n}", raw) for n, raw in enumerate(bad)),
        ("spBv1.0/g/NDATA", b"\x01"),
        ("good", {f"k{n}": n for n in range(30)}),
    )
    assert list(found.addresses) == [f"good/k{n}" for n in range(20)]
    assert len(found.unreadable) == len(bad) + 1
    assert "Only the first 20" in found.notes[0]


def test_messages_that_differ_only_in_a_names_digits_are_different_tags():
    payloads = [{"tag": f"FIT:{n}", "value": n} for n in (1, 2)] + [{"tag": "FIT:1", "value": 5}]
    found, samples, _ = discover(*(("t", payload) for payload in payloads))
    assert list(found.addresses) == ["FIT:1", "FIT:2"]
    assert [sample.value for sample in samples] == [1, 2, 5]
