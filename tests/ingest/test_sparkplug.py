import gzip
import sys
import zlib

import pytest

from streamd.config.settings import Config
from streamd.core.errors import UserError
from streamd.ingest.payloads import sparkplug as host
from streamd.ingest.payloads.sparkplug_pb2 import Payload
from streamd.ingest.router import Router
from testbed.ingest import NEW_YEAR, NOW, SECOND, brief, compressed, metric, router, sparkplug

SENSORS = {
    "node": {"topic": "spBv1.0/g/NDATA/n", "format": "sparkplug", "select": "Volts"},
    "level": {"topic": "spBv1.0/g/DDATA/n/d", "format": "sparkplug", "select": "Tank/Level"},
}


def send(decoder, kind, seq, *metrics, device="d", now=NOW, **payload):
    topic = f"spBv1.0/g/{kind}/n" + (f"/{device}" if kind[0] == "D" else "")
    return brief(decoder.decode(topic, sparkplug(seq, *metrics, **payload), False, now))


def session(number):
    return metric(name="bdSeq", datatype=8, long=number)


def born(decoder, datatype=10, seq=0):
    volts = metric(name="Volts", alias=1, datatype=9, single=12.5)
    level = metric(name="Tank/Level", alias=0, datatype=datatype, double=3.42)
    other = metric(name="Other", alias=2, datatype=1, int=0)
    first = send(decoder, "NBIRTH", seq, session(4), volts)
    return first + send(decoder, "DBIRTH", (seq + 1) % 256, level, other)


@pytest.fixture
def live():
    decoder = router(SENSORS)
    assert born(decoder) == [("node", NEW_YEAR, 12.5), ("level", NEW_YEAR, 3.42)]
    return decoder


def test_data_by_alias_with_the_metrics_own_time(live):
    level = metric(alias=0, double=4.0, timestamp=NEW_YEAR // 1000 + 5)
    assert send(live, "DDATA", 2, level, metric(alias=2, int=1)) == [("level", NEW_YEAR + 5000, 4)]
    assert send(live, "NDATA", 3, metric(name="Volts", single=11.0)) == [("node", NEW_YEAR, 11)]


@pytest.mark.parametrize(
    ("datatype", "value", "expected"),
    [
        (1, {"int": 255}, -1),
        (1, {"int": 2**32 - 1}, -1),
        (1, {"int": 127}, 127),
        (2, {"int": 2**15}, -32768),
        (3, {"int": 2**32 - 5}, -5),
        (3, {"int": 2**64 - 5}, -5),
        (4, {"long": 2**64 - 7}, -7),
        (5, {"int": 255}, 255),
        (7, {"int": 2**32 - 1}, 2**32 - 1),
        (7, {"long": 2**32 - 1}, 2**32 - 1),
        (11, {"boolean": 0}, 0),
        (12, {"string": "2.5"}, 2.5),
        (10, {"double": float("inf")}, "not_finite"),
        (10, {"null": 1}, "null"),
        (10, {"double": 1.0, "quality": 192}, 1),
        (10, {"double": 1.0, "quality": 0}, "bad_quality"),
        (10, {"double": 1.0, "quality": 500}, "bad_quality"),
    ],
)
def test_values_by_the_births_datatype(datatype, value, expected):
    born(decoder := router(SENSORS), datatype)
    assert send(decoder, "DDATA", 2, metric(alias=0, **value)) == [("level", NEW_YEAR, expected)]


def test_history_is_not_a_current_value(live):
    found = send(live, "DDATA", 2, metric(alias=0, double=9.0, historical=1))
    assert found == [("level", NOW, "historical")]


def test_members_of_a_template():
    decoder = router(SENSORS)
    tank = metric(name="Tank", alias=5, members=[metric(name="Level", datatype=2, int=1)])
    send(decoder, "DBIRTH", 0, tank)
    change = metric(alias=5, members=[metric(name="Level", int=65535)])
    assert send(decoder, "DDATA", 1, change) == [("level", NEW_YEAR, -1)]


def test_before_a_birth_only_what_explains_itself_is_read():
    decoder, refused = router(SENSORS), [(None, NOW, "no_birth")]
    assert send(decoder, "DDATA", 1, metric(alias=0, double=1.0)) == refused
    assert send(decoder, "DDATA", 2, metric(name="Tank/Level", int=255)) == refused
    named = metric(name="Tank/Level", double=1.0)
    assert send(decoder, "DDATA", 3, named) == [("level", NEW_YEAR, 1)]
    assert decoder.take_requests() == []


def test_the_sequence_wraps_is_shared_with_devices_and_shows_gaps():
    born(decoder := router(SENSORS), seq=254)
    assert send(decoder, "DDATA", 0, metric(alias=9, double=1.0), device="unwanted") == []
    value = metric(alias=0, double=1.0)
    assert send(decoder, "DDATA", 1, value) == [("level", NEW_YEAR, 1)]
    assert send(decoder, "DDATA", 3, value) == [
        (None, NEW_YEAR - 1, "sequence_gap"),
        ("level", NEW_YEAR, 1),
    ]


def test_only_the_current_sessions_death_counts(live):
    assert send(live, "NDEATH", None, session(3)) == []
    assert send(live, "NDEATH", None, session(4)) == [
        ("node", NOW, "offline"),
        ("level", NOW, "offline"),
    ]
    assert send(live, "NDATA", 2, metric(name="Volts", single=1.0)) == [(None, NOW, "no_birth")]
    assert len(born(live)) == 2


def test_a_devices_death_is_its_own_and_at_its_time(live):
    assert send(live, "DDEATH", 2, time=NOW - SECOND) == [("level", NOW - SECOND, "offline")]
    assert send(live, "DDATA", 3, metric(alias=0, double=1.0)) == [(None, NOW, "no_birth")]
    assert send(live, "NDATA", 4, metric(alias=1, single=1.0)) == [("node", NEW_YEAR, 1)]


@pytest.mark.parametrize("number", [4, 5])
def test_a_new_birth_voids_the_old_aliases(live, number):
    volts = metric(name="Volts", alias=0, datatype=9, single=1.0)
    ended = [] if number == 4 else [("level", NOW, "offline")]
    assert send(live, "NBIRTH", 0, session(number), volts) == [*ended, ("node", NEW_YEAR, 1)]
    assert send(live, "DDATA", 1, metric(alias=0, double=2.0)) == [(None, NOW, "no_birth")]
    assert send(live, "NDATA", 2, metric(alias=0, single=2.0)) == [("node", NEW_YEAR, 2)]


def test_so_does_an_unreadable_birth(live):
    found = live.decode("spBv1.0/g/DBIRTH/n/d", b"\x12\x7f", False, NOW)
    assert brief(found) == [("level", NOW, "offline"), (None, NOW, "malformed")]
    assert send(live, "DDATA", 2, metric(alias=0, double=2.0)) == [(None, NOW, "no_birth")]


def test_so_does_a_lost_connection(live):
    live.sparkplug_lost()
    assert send(live, "DDATA", 9, metric(alias=0, double=2.0)) == [(None, NOW, "no_birth")]


def test_a_birth_without_the_metric_says_so():
    found = send(router(SENSORS), "DBIRTH", 0, metric(name="Level", double=1.0))
    assert found == [("level", NOW, "missing")]


def test_rebirth_requests_are_rate_limited():
    decoder = router(SENSORS, mqtt={"sparkplug": {"rebirth": True}})
    asked = []
    for seq in range(61):
        send(decoder, "DDATA", seq, metric(alias=0, double=1.0), now=NOW + seq * SECOND)
        asked += decoder.take_requests()
    command = metric(name="Node Control/Rebirth", timestamp=NOW // 1000, datatype=11, boolean=1)
    assert asked[0] == ("spBv1.0/g/NCMD/n", sparkplug(None, command, time=NOW))
    assert len(asked) == 3


def test_state_and_commands_are_not_data(live):
    assert live.decode("spBv1.0/STATE/scada", b'{"online": true}', True, NOW) == []
    assert send(live, "DCMD", 77, metric(alias=0, double=9.0)) == []


@pytest.mark.parametrize(
    ("topic", "name", "subscription"),
    [
        ("g/DDATA/n/d", "s", "g/+/n/#"),
        ("g/DBIRTH/n/d", "s", "g/+/n/#"),
        ("g/+/n/d", "s", "g/+/n/#"),
        ("g/+/n/#", "s/d", "g/+/n/#"),
        ("g/DDATA/+/d", "s/n", "g/+/+/#"),
        ("g/DDATA/#", "s/n/d", "g/+/+/#"),
        ("g/#", "s/n/d", "g/#"),
        ("#", "s/g/n/d", "#"),
    ],
)
def test_spellings_of_a_topic(topic, name, subscription):
    config = Config(sensors={"s": {"topic": f"spBv1.0/{topic}", "select": "Tank/Level"}})
    assert config.sensors["s"].is_wildcard == (name != "s")
    assert born(decoder := Router(config)) == [(name, NEW_YEAR, 3.42)]
    assert decoder.sparkplug_subscriptions() == [f"spBv1.0/{subscription}"]


def test_a_new_config_needs_no_new_birth(live):
    other = {"topic": "spBv1.0/g/+/n/d", "select": "Other"}
    reloaded = Router(Config(sensors={"other": other, "node": SENSORS["node"]}), previous=live)
    data = metric(alias=2, int=255), metric(alias=0, double=1.0)
    assert send(reloaded, "DDATA", 2, *data) == [("other", NEW_YEAR, -1)]
    assert [name for name, *_ in send(reloaded, "NDEATH", None, session(4))] == ["node", "other"]
    assert send(live, "DDATA", 2, *data) == [("level", NEW_YEAR, 1)]


def test_births_are_limited_and_deaths_free_their_room(live, monkeypatch):
    monkeypatch.setattr(host, "MOST_METRICS", 40)
    many = [metric(name=f"m{n}", datatype=10) for n in range(20)]
    assert send(live, "DBIRTH", 2, *many, device="big") == [(None, NOW, "limit")]
    for _ in range(10):
        send(live, "NDEATH", None, session(4))
        assert [value for *_, value in born(live)] == [12.5, 3.42]


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, Payload.__module__)
    monkeypatch.setitem(sys.modules, "google.protobuf.internal", None)
    with pytest.raises(UserError, match=r'pip install ".\[sparkplug\]"'):
        router(SENSORS)


@pytest.mark.parametrize(
    ("pack", "padding", "expected"),
    [
        (gzip.compress, 0, ("level", NEW_YEAR, 4)),
        (zlib.compress, 0, ("level", NEW_YEAR, 4)),
        (lambda raw: zlib.compress(raw, wbits=-15), 0, ("level", NEW_YEAR, 4)),
        (lambda raw: gzip.compress(raw)[:-12], 0, (None, NOW, "malformed")),
        (gzip.compress, 2000, (None, NOW, "too_large")),
    ],
)
def test_compressed_payloads_within_the_limit(pack, padding, expected):
    born(decoder := router(SENSORS, limits={"payload": 1000}))
    inner = sparkplug(2, metric(alias=0, double=4.0), metric(alias=2, string="x" * padding))
    outer = compressed(pack(inner))
    assert brief(decoder.decode("spBv1.0/g/DDATA/n/d", outer, False, NOW)) == [expected]


@pytest.mark.parametrize("declared", [[session(7)], []])
@pytest.mark.parametrize("reconnected", [False, True])
def test_the_first_birth_that_is_heard_is_no_death(declared, reconnected):
    decoder, level = router(SENSORS), metric(name="Tank/Level", datatype=10, double=3.0)
    if reconnected:
        born(decoder)
        decoder.sparkplug_lost()
    for seq in (41, 1):
        assert send(decoder, "DDATA", seq, level) == [("level", NEW_YEAR, 3)]
        found = send(decoder, "NBIRTH", 0, *declared, metric(name="Volts", datatype=9, single=1))
        assert found == [("node", NEW_YEAR, 1)]
    assert ("level", NOW, "offline") in send(decoder, "NDEATH", None, *declared)
