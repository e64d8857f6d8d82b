import json

from testbed.daemon import streamd

CONFIG = "timezone: Europe/Warsaw\nsensors: {level: {range: [0, 8]}}"
DATA = "time,level\n" + "".join(f"2026-01-01T00:{minute}0:00Z,9\n" for minute in range(6))
ALARM = {"kind": "range", "subject": "level"}


def replay(folder, lines):
    files = {"config.yaml": CONFIG, "data.csv": DATA, "commands.jsonl": "\n".join(lines)}
    for name, text in files.items():
        (folder / name).write_text(text)
    config, data, commands = (folder / name for name in files)
    return streamd("replay", config, data, "--commands", commands)


def test_commands_are_obeyed_when_the_data_reaches_them(tmp_path):
    commands = [
        {"time": "2026-01-01T00:50:00Z", "action": "acknowledge"},
        {"time": "2026-01-01T01:15", "action": "shelve", "duration": "10m"},
        {"time": "2025-12-31", "action": "acknowledge"},
        {"time": "2027-01-01", "action": "acknowledge"},
    ]
    run = replay(tmp_path, [json.dumps(ALARM | command) for command in commands])
    bodies = [json.loads(line)["payload"] for line in run.stdout.splitlines()]
    assert [(body["time"][11:16], body["state"]) for body in bodies] == [
        ("00:00", "unacknowledged"),
        ("00:15", "shelved"),
        ("00:25", "unacknowledged"),
        ("00:50", "acknowledged"),
    ]
    assert "there is no range alarm" in run.stderr
    assert "the data ends before it" in run.stderr


def test_every_wrong_line_is_named(tmp_path):
    run = replay(tmp_path, ["{", "", "[]", '{"time": "soon"}', '{"time": "2026-01-01"}'])
    assert run.returncode == 2
    assert {line.split(":")[1] for line in run.stderr.splitlines()} == {"1", "3", "4", "5"}


def test_with_no_data_and_no_history_it_says_so(tmp_path):
    (tmp_path / "config.yaml").write_text(CONFIG)
    run = streamd("replay", tmp_path / "config.yaml")
    assert (run.returncode, "there is no history" in run.stderr) == (2, True)
