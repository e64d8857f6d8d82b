import json

import pytest

from testbed.ingest import NEW_YEAR, NOW, SECOND, at, brief, router

T = NEW_YEAR + 120_000


def decode(payload, *, retained=False, config=None, **sensor):
    raw = payload if isinstance(payload, bytes) else payload.encode()
    found = router({"s": {"topic": "t", **sensor}}, **config or {}).decode("t", raw, retained, NOW)
    return [entry[1:] for entry in brief(found)]


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        ("3.42", 3.42),
        (" -1e-3\r\n", -0.001),
        ("3.42\0", 3.42),
        ("\ufeff7", 7),
        ('"3.42"', 3.42),
        ("true", 1),
        ("OFF", 0),
        ('{"value": "3.42"}\0', 3.42),
        ('{"value": false}', 0),
        (b'{"value": 2, "unit": "\xb0C"}', 2),
    ],
)
def test_a_value_without_a_time_gets_its_arrival(payload, value):
    assert decode(payload) == [(NOW, value)]


@pytest.mark.parametrize(
    ("payload", "time", "reason"),
    [
        ("", NOW, "empty"),
        (" \0", NOW, "empty"),
        ("NaN", NOW, "not_finite"),
        ("-Infinity", NOW, "not_finite"),
        ('{"value": 1e999}', NOW, "not_finite"),
        ('{"value": nan}', NOW, "not_finite"),
        ('{"value": 1' + "0" * 400 + "}", NOW, "not_finite"),
        ("null", NOW, "null"),
        ('{"value": null, "ts": 1767225600}', NEW_YEAR, "null"),
        ("1_000", NOW, "not_a_number"),
        ("3,42", NOW, "not_a_number"),
        ("[1, 2]", NOW, "not_a_number"),
        (b"\xff\xfe", NOW, "not_a_number"),
        ('{"value": 3', NOW, "malformed"),
        ('{"level": 3}', NOW, "missing"),
        ('{"value": 3, "ts": "soon"}', NOW, "bad_time"),
        ('{"value": 3, "ts": true}', NOW, "bad_time"),
        ('{"value": 3, "ts": -5}', NOW, "bad_time"),
        ('{"value": 3, "ts": 1767225961}', NOW, "future"),
        ('{"value": 3, "quality": "Bad"}', NOW, "bad_quality"),
        ('{"value": 3, "qualityCode": 0}', NOW, "bad_quality"),
        ('{"Value": 3, "StatusCode": 2147483648}', NOW, "bad_quality"),
        ("[" * 100_000, NOW, "too_large"),
        ('{"value": 1, "x": ' + "[" * 32 + "]" * 32 + "}", NOW, "too_large"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_payloads_are_rejected_by_reason(payload, time, reason):
    assert decode(payload) == [(time, reason)]


def test_limits_are_inclusive_and_brackets_in_text_are_not_nesting():
    assert decode('{"value": 3, "ts": 1767225960}') == [(NOW + 300 * SECOND, 3)]
    assert decode('{"value": 1, "x": ' + "[" * 31 + "]" * 31 + "}") == [(NOW, 1)]
    assert decode(json.dumps({"value": 1, "note": "[" * 200})) == [(NOW, 1)]
    small = {"limits": {"payload": 4}}
    assert decode("1234", config=small) == [(NOW, 1234)]
    assert decode("12345", config=small) == [(NOW, "too_large")]


@pytest.mark.parametrize("key", ["time", "ts", "timestamp"])
@pytest.mark.parametrize(
    "stamp",
    [
        1767225600.12,
        1767225600120,
        "1767225600120",
        1767225600120000,
        1767225600120000999,
        "2026-01-01T00:00:00.12Z",
        "2026-01-01T00:00:00.120000000Z",
        "2026-01-01 05:30:00,12+0530",
        "2025-12-31T19:00:00.12 EST",
        "Thu, 01 Jan 2026 00:00:00.12 GMT",
    ],
)
def test_times(key, stamp):
    assert decode(json.dumps({"value": 1, key: stamp})) == [(T, 1)]


def test_a_stated_time_unit_wins_over_size():
    config = {"limits": {"past": "30000d"}}
    assert decode('{"value": 1, "ts": 5000}', time_unit="ms", config=config) == [(5 * SECOND, 1)]


def test_a_date_that_could_be_either_way_round_needs_day_first():
    payload = '{"value": 1, "time": "10/11/2025 08:00"}'
    assert decode(payload) == [(NOW, "bad_time")]
    assert decode(payload, config={"day_first": True}) == [(at("2025-11-10T08:00"), 1)]
    assert decode('{"value": 1, "time": "25/11/2025 08:00"}') == [(at("2025-11-25T08:00"), 1)]


def test_a_retained_value_needs_a_time_of_its_own():
    assert decode("3.42", retained=True) == [(NOW, "retained")]
    assert decode('{"value": 1, "ts": 1767225600}', retained=True) == [(NEW_YEAR, 1)]


@pytest.mark.parametrize("backlog", [False, True])
def test_local_times_through_the_repeated_hour(backlog):
    clock = "01:40 02:00 02:20 02:40 02:00 02:20 02:40 03:00"
    decoder = router({"s": {"topic": "t"}}, timezone="Europe/Warsaw")
    truth = [at("2025-10-25T23:40") + k * 1200 * SECOND for k in range(8)]
    times = []
    for text, time in zip(clock.split(), truth, strict=True):
        payload = json.dumps({"value": 1, "time": f"2025-10-26T{text}:00"}).encode()
        times += [decoder.decode("t", payload, False, NOW if backlog else time + SECOND)[0].time]
    assert times == truth


def test_a_local_time_that_never_was_is_rejected():
    payload = '{"value": 1, "time": "2025-03-30T02:30:00"}'
    assert decode(payload, config={"timezone": "Europe/Warsaw"}) == [(NOW, "bad_time")]


THINGS_STACK = (
    '{"end_device_ids": {"device_id": "well-4"}, "received_at": "2026-01-01T00:00:00.120000789Z",'
    ' "uplink_message": {"f_cnt": 88, "decoded_payload": {"level": 3.42}}}'
)
LISTED = '{"tags": [{"id": "a.b", "v": 1}, {"id": "c.d", "v": 3.42, "t": 1767225600120}]}'


@pytest.mark.parametrize(
    ("payload", "settings", "time"),
    [
        ('{"name":"L","value":3.42,"timestamp":1767225600120,"qualityCode":192}', {}, T),
        ('{"timestamp_ms": 1767225600120, "value": 3.42}', {}, T),
        ('{"timestamp_ms": 1767225600120, "level": 3.42}', {"select": "level"}, T),
        ('{"level": 3.42, "quality": 84, "t": 21}', {"select": "level"}, NOW),
        (
            THINGS_STACK,
            {"select": "uplink_message.decoded_payload.level", "time_path": "received_at"},
            T,
        ),
        ('{"d": {"Plc1.Level": {"x.y": 3.42}}}', {"select": "d.Plc1.Level.x.y"}, NOW),
        ('{"d": {"a.b": 3.42}}', {"select": ["d", "a.b"]}, NOW),
        ('{"d": {"a.b": 3.42}}', {"select": "$.d['a.b']"}, NOW),
        ('{"d": [0, 3.42]}', {"select": "d[1]"}, NOW),
        ('{"d": [0, 3.42]}', {"select": "/d/1"}, NOW),
        ('{"flow[m3/h]": 3.42}', {"select": "flow[m3/h]"}, NOW),
        (LISTED, {"select": "tags.c.d"}, T),
        (LISTED, {"select": "tags[id=c.d].v"}, T),
        ('{"x": 3.42, "ok": 7}', {"select": "x", "quality_path": "ok", "good_quality": 7}, NOW),
    ],
)
def test_json_shapes(payload, settings, time):
    assert decode(payload, format="json", **settings) == [(time, 3.42)]


def test_tasmota_time_is_in_the_configs_zone():
    payload = '{"Time": "2026-01-01T01:00:00", "ENERGY": {"Power": 412}}'
    settings = {"format": "json", "select": "ENERGY.Power", "time_path": "Time"}
    assert decode(payload, config={"timezone": "Europe/Berlin"}, **settings) == [(NEW_YEAR, 412)]
    assert decode(payload, **settings) == [(NOW, "future")]
    assert decode('{"ENERGY": {"Power": 412}}', **settings) == [(NOW, "bad_time")]
    assert decode('{"ENERGY": {}}', **settings) == [(NOW, "missing")]


def test_a_list_of_records_is_a_batch():
    payload = '[{"value": 1, "ts": 1767225600}, {"value": 2, "ts": 1767225601}]'
    assert decode(payload) == [(NEW_YEAR, 1), (NEW_YEAR + SECOND, 2)]


def test_kepware_uses_each_tags_own_time_and_quality():
    sensors = {name: {"topic": "t", "format": "kepware", "select": f"P.{name}"} for name in "abcde"}
    values = [
        {"id": "P.a", "v": 3.42, "q": True, "t": 1767225600120},
        {"id": "P.b", "v": 0, "q": False, "t": 1767225600120},
        {"id": "P.c", "v": float("nan"), "q": True},
        {"id": "P.other", "v": "text"},
        {"id": "P.d", "v": "7"},
    ]
    payload = json.dumps({"timestamp": 1767225600000, "values": values}).encode()
    assert brief(router(sensors).decode("t", payload, False, NOW)) == [
        ("c", NEW_YEAR, "not_finite"),
        ("d", NEW_YEAR, 7),
        ("a", T, 3.42),
        ("b", T, "bad_quality"),
    ]


def test_other_tags_are_reported_only_until_the_wanted_one_has_come():
    decoder = router({"s": {"topic": "t", "format": "kepware", "select": "a"}})
    other, wanted = (b'{"values": [{"id": "%s", "v": 1}]}' % tag for tag in (b"b", b"a"))
    (rejection,) = decoder.decode("t", other, False, NOW)
    assert "no message has had 'a' yet; this one has 'b'" in rejection.detail
    assert brief(decoder.decode("t", wanted, False, NOW)) == [("s", NOW, 1)]
    assert decoder.decode("t", other, False, NOW) == []


def point(site, level):
    fields = {"level": level, "starts": 17}
    return {"name": "tank", "tags": {"site": site}, "fields": fields, "timestamp": 1767225600}


@pytest.mark.parametrize(
    "select", ["level", "tank.level", "tank/level", "fields.level", "tank,site=north level"]
)
def test_spellings_of_a_field(select):
    line = "tank,site=north level=3.42,starts=17i 1767225600120000000\n"
    assert decode(line, format="influx", select=select) == [(T, 3.42)]
    for shape in (point("north", 3.42), {"metrics": [point("north", 3.42)]}):
        assert decode(json.dumps(shape), format="telegraf", select=select) == [(NEW_YEAR, 3.42)]


def test_two_series_are_never_mixed_into_one_sensor():
    batch = json.dumps({"metrics": [point("north", 1), point("south", 2)]})
    assert decode(batch, format="telegraf", select="level") == [(NOW, "malformed")] * 2
    assert decode(batch, format="telegraf", select="level", tags={"site": "south"}) == [
        (NEW_YEAR, 2)
    ]


@pytest.mark.parametrize(
    ("line", "select", "value"),
    [
        ("m n=-17i", "n", -17),
        ("m n=17u", "n", 17),
        ("m on=t", "on", 1),
        ("m on=FALSE", "on", 0),
        ("m value=2", None, 2),
        ('m note="a b,n=9 \\" c",n=1.5e1', "n", 15),
        (r"my\ tank,at=a\,b water\ level=2", "my tank.water level", 2),
        ("a.b c.d=4", "a.b.c.d", 4),
        ('m n=1,Quality="StatusBadSensorFailure (0x808C0000)"', "n", "bad_quality"),
        ('m n=1,Quality="OK (0x0)"', "n", 1),
    ],
)
def test_line_protocol(line, select, value):
    assert decode(line, format="influx", select=select) == [(NOW, value)]


def test_a_broken_line_loses_no_other():
    lines = "# note\nm n=1 1767225600\nm n=\nm n=2 1767225601\r\n"
    found = decode(lines, format="influx", select="n")
    assert found == [(NEW_YEAR, 1), (NEW_YEAR + SECOND, 2), (NOW, "malformed")]


STAMP = "2026-01-01T00:00:00.1200000Z"


def network_message(field, **header):
    data_set = {"DataSetWriterId": 1, "Payload": {"ns=2;s=A/B.C": field}, **header}
    return {"MessageId": "7", "MessageType": "ua-data", "Messages": [data_set]}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (network_message({"Value": 3.42, "SourceTimestamp": STAMP}), [(T, 3.42)]),
        (network_message({"Value": 3.42, "StatusCode": 0}, Timestamp=STAMP), [(T, 3.42)]),
        (network_message({"Value": {"Type": 11, "Body": 3.42}}), [(NOW, 3.42)]),
        (network_message({"UaType": 8, "Value": "12"}), [(NOW, 12)]),
        (network_message({"Value": 1, "SourceTimestamp": "0001-01-01T00:00:00Z"}), [(NOW, 1)]),
        (network_message({"Value": 1, "StatusCode": {"Code": 0x00A20000}}), [(NOW, 1)]),
        (network_message({"Value": 1, "Status": 1152}), [(NOW, 1)]),
        (network_message({"Value": 1, "Status": {"Code": 0x40000000}}), [(NOW, "bad_quality")]),
        (network_message({"StatusCode": {"Symbol": "BadNoData"}}), [(NOW, "bad_quality")]),
        (network_message(1, Status=0x80000000), [(NOW, "bad_quality")]),
        (network_message({"UaType": 11}), [(NOW, 0)]),
        (network_message({"UaType": 1, "SourceTimestamp": STAMP}), [(T, 0)]),
        (network_message({"UaType": 11, "Value": None}), [(NOW, "null")]),
        (network_message({"UaType": 12}), [(NOW, "not_a_number")]),
        (network_message({"UaType": 11, "Status": {"Code": 2**31}}), [(NOW, "bad_quality")]),
        (network_message({"Type": 19, "Body": 0x808C0000}), [(NOW, "bad_quality")]),
        (network_message({"UaType": 19, "Value": {"Code": 2**31}}), [(NOW, "bad_quality")]),
        (network_message({"Code": 2**31, "Symbol": "Bad"}), [(NOW, "bad_quality")]),
        (
            network_message({"Type": 23, "Body": {"Value": 7, "StatusCode": 2**30}}),
            [(NOW, "bad_quality")],
        ),
        (network_message({"Type": 23, "Body": {"Value": 7, "SourceTimestamp": STAMP}}), [(T, 7)]),
        (network_message(3.42)["Messages"], [(NOW, 3.42)]),
        ({"ns=2;s=A/B.C": 3.42}, [(NOW, 3.42)]),
        ({"Messages": [{"DataSetWriterId": 1, "MessageType": "ua-keepalive"}]}, []),
        ({"MessageType": "ua-metadata", "MetaData": {}}, []),
    ],
)
def test_opcua(message, expected):
    assert decode(json.dumps(message), format="opcua", select="ns=2;s=A/B.C") == expected


def test_opcua_fields_can_be_told_apart_by_writer():
    sets = [{"DataSetWriterId": writer, "Payload": {"Level": writer}} for writer in (1, 2)]
    assert decode(json.dumps({"Messages": sets}), format="opcua", select="2.Level") == [(NOW, 2)]


@pytest.mark.parametrize(
    ("where", "payload", "values"),
    [
        ({"id": 37}, {"id": 37.0, "x": 1}, [1]),
        ({"id": 37}, {"id": "37", "x": 1}, [1]),
        ({"id": 37}, {"id": 173, "x": 1}, []),
        ({"id": 37}, {"x": 1}, []),
        ({"id": 37}, {"id": 37, "battery": 1}, []),
        ({"id": 37, "on": True}, {"id": 37, "on": False, "x": 1}, []),
        ({"device.eui": "00A1", "on": True}, {"device": {"eui": "00A1"}, "on": True, "x": 1}, [1]),
        ({"id": 37}, [{"id": 1, "x": 1}, {"x": 2}, {"id": 37, "x": 3}], [3]),
    ],
)
def test_where_picks_one_of_the_devices_on_a_topic(where, payload, values):
    assert decode(json.dumps(payload), select="x", where=where) == [(NOW, x) for x in values]


def test_a_partial_update_is_no_rejection_but_a_field_that_never_comes_is_reported_once():
    decoder = router({name: {"topic": "t", "select": name} for name in ("a", "b", "typo")})
    payloads = [b'{"a": 1}', b'{"b": 2}', b'{"battery": 3}'] * 80
    found = [entry for raw in payloads for entry in brief(decoder.decode("t", raw, False, NOW))]
    assert set(found) == {("a", NOW, 1), ("b", NOW, 2), ("typo", NOW, "missing")}
    assert len(found) == 161


def test_a_null_in_place_of_an_object_is_a_null_of_its_fields():
    assert decode('{"ENERGY": null}', select="ENERGY.Power") == [(NOW, "null")]


PACK = [
    {"bn": "well/", "bt": 1767225500, "bv": 10, "n": "level", "v": 3},
    {"n": "level", "t": 100, "v": 4},
    {"bn": "tank/", "n": "level", "t": 100, "v": 5},
    {"n": "pump", "t": 100, "vb": True},
]


@pytest.mark.parametrize(
    ("pack", "select", "expected"),
    [
        (PACK, "well/level", [(NEW_YEAR - 100 * SECOND, 13), (NEW_YEAR, 14)]),
        (PACK, "pump", [(NEW_YEAR, 1)]),
        (PACK, "level", [(NOW, "malformed")] * 3),
        (PACK, None, [(NOW, "malformed")] * 4),
        (PACK[:2], None, [(NEW_YEAR - 100 * SECOND, 13), (NEW_YEAR, 14)]),
        ([{"n": "a", "v": 1}, {"n": "a", "t": -60, "v": 2}], "a", [(NEW_YEAR, 2), (NOW, 1)]),
        ([{"bt": "soon", "t": 5, "v": 1}], None, [(NOW, "bad_time")]),
    ],
)
def test_senml(pack, select, expected):
    assert decode(json.dumps(pack), select=select) == expected


@pytest.mark.parametrize(
    ("status", "expected"), [(0x8031, "bad_quality"), (0x4000, "bad_quality"), (0x96, 1), (0, 1)]
)
def test_a_data_sets_status_of_16_bits(status, expected):
    message = json.dumps({"DataSetWriterId": 1, "Status": status, "Payload": {"Level": 1}})
    assert decode(message, format="opcua", select="Level") == [(NOW, expected)]


def test_classic_quality_codes_are_read_by_their_bits():
    good, bad = [128, 130, 192, 219, 0x10C0, 0x400C0], [0, 27, 86, 500, 0x40018, -2147483136, -1]
    found = [decode(json.dumps({"value": 1, "quality": code}))[0][1] for code in good + bad]
    assert found == [1] * len(good) + ["bad_quality"] * len(bad)


LEVEL, BATTERY = {"bn": "a", "bu": "m", "v": 3}, {"bn": "a", "u": "%EL", "v": 87}
FLOW, TOTAL = {"n": "a", "u": "l/s", "v": 4, "s": 50}, {"n": "a", "u": "l/s", "s": 60}


@pytest.mark.parametrize(
    ("packs", "sensor", "expected"),
    [
        ([[LEVEL, BATTERY, {"v": 4}]], {"unit": "m"}, [3, 4]),
        ([[LEVEL, BATTERY, {"v": 4}]], {"where": {"u": "m"}}, [3, 4]),
        ([[LEVEL, BATTERY]], {"unit": "%"}, [87]),
        ([[LEVEL, BATTERY]], {}, ["malformed"] * 2),
        ([[LEVEL], [BATTERY], [LEVEL]], {}, [3, "malformed", 3]),
        ([[BATTERY], [LEVEL], [BATTERY]], {"unit": "m"}, ["malformed", 3]),
        ([[LEVEL]], {"unit": "cm", "scale": 100}, [3]),
        ([[{"n": "a", "u": "Cel", "v": 9}]], {"unit": "degC"}, [9]),
        ([[FLOW, TOTAL], [TOTAL]], {}, [4]),
        ([[TOTAL], [FLOW]], {"unit": "L/s"}, ["malformed", 4]),
        ([[TOTAL]], {"unit": "L"}, [60]),
        ([[{"bs": 100} | FLOW, TOTAL]], {"select": "a.s"}, [150, 160]),
    ],
)
def test_senml_quantities_of_one_name_stay_apart(packs, sensor, expected):
    decoder = router({"a": {"topic": "t", **sensor}})
    inputs = [
        i for pack in packs for i in decoder.decode("t", json.dumps(pack).encode(), False, NOW)
    ]
    assert [value for *_, value in brief(inputs)] == expected
