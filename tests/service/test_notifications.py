"""Notifications, against a real mail server, webhook and Alertmanager."""

import asyncio
import re

import pytest

from streamd.config.notify import Destination
from streamd.config.settings import Config
from streamd.core.errors import UserError
from streamd.core.state import Changes
from streamd.service.notify.by_alertmanager import alerts_of
from streamd.service.notify.by_apprise import send_letter
from streamd.service.notify.notices import Notice, Tray
from streamd.service.notify.wording import Wording
from streamd.service.preflight import check_runnable
from testbed.broker import wait_until
from testbed.daemon import Daemon, streamd
from testbed.engine import START, at
from testbed.models import site_from
from testbed.receivers import Alertmanager, MailServer, Webhook

SENSORS = "sensors: {t: {topic: 'plant/+', range: [0, 8]}}\n"
QUICK = {
    "couriers:_LULL": 0.3,
    "couriers:_LONGEST_RETRY": 0.3,
    "couriers:_REPEAT_EVERY": 0.5,
}
WORDING = Wording.of(Config(http={"public_url": "https://example.org/town/"}))
LEAK = {
    "kind": "likely_leak",
    "subject": "town-1",
    "active": True,
    "state": "unacknowledged",
    "severity": "high",
    "proven": False,
    "since": "2026-01-01T03:00:00Z",
    "time": "2026-01-01T03:00:00Z",
    "message": "a leak is likely",
    "location": "J7",
    "size": {"value": 5.2, "sigma": 0.4, "unit": "L/s"},
}
ENDED = LEAK | {"active": False, "state": "normal", "outcome": "repaired"}


def daemon_for(folder, broker, *destinations):
    return Daemon(folder, broker.url, f"{SENSORS}notify: {list(destinations)}", constants=QUICK)


def wait_delivered(daemon, index=0):
    daemon.wait_metric("streamd_notifications_waiting", 0, destination=f"notify[{index}]")


@pytest.mark.slow
def test_mail_and_alertmanager_through_an_outage_and_a_kill(tmp_path, broker, client):
    with MailServer() as mail, Alertmanager(tmp_path, mail) as manager:
        (tmp_path / "mail.url").write_text(f"{mail.url}\n")
        destinations = {"url_file": "mail.url"}, {"alertmanager": manager.url}
        with daemon_for(tmp_path, broker, *destinations) as daemon:
            client.sample("plant/a", START, 9)
            wait_until(lambda: mail.subjects() and mail.subjects("pager"))
            alert = manager.alerts()["t/a"]
            assert alert["annotations"]["summary"] == "t/a reads 9, outside its range of 0 to 8"
            assert alert["generatorURL"] == f"http://127.0.0.1:{daemon.port}/alarm/range/t%2Fa"
            wait_delivered(daemon)

            daemon.kill()
            assert set(manager.alerts()) == {"t/a"}
            manager.stop()
            mail.stop()
            daemon.start()
            client.sample("plant/b", START + 1, 9)
            daemon.wait_metric("streamd_notifications_waiting", 1, destination="notify[0]")
            daemon.wait_metric("streamd_destinations_failing", 2)
            daemon.kill()
            mail.start()
            manager.start()
            daemon.start()
            wait_until(lambda: set(manager.alerts()) == {"t/a", "t/b"})
            wait_until(lambda: any("FIRING:2" in each for each in mail.subjects("pager")))
            wait_delivered(daemon)

            client.sample("plant/a", START + 2, 1)
            client.sample("plant/b", START + 2, 1)
            wait_until(lambda: any("RESOLVED" in each for each in mail.subjects("pager")))
            wait_until(lambda: len(mail.subjects()) >= 4 and not manager.alerts())
            wait_delivered(daemon)
        assert mail.subjects() == [
            f"streamd: range on t/{name} (medium){end}"
            for end in ("", " has ended")
            for name in "ab"
        ]
        assert streamd("notify", daemon.config).stdout == "notify[0]: sent\nnotify[1]: sent\n"
        assert mail.subjects()[-1] == "streamd: test"
        assert manager.alerts()[None]["labels"]["alertname"] == "StreamdTest"


@pytest.mark.slow
def test_a_flood_is_one_digest_while_others_hang_or_refuse(tmp_path, broker, client):
    with Webhook() as hook, Webhook() as hung, Webhook(403) as refusing:
        hung.answering.clear()
        destinations = [
            {"url": f"json://{hook.address}/"},
            {"url": f"json://{hook.address}/grave", "severity": "high"},
            {"url": f"json://{hung.address}/?rto=600"},
            {"url": f"json://me:hunter2@{refusing.address}/hunter2"},
            {"alertmanager": f"http://me:hunter2@{refusing.address}/hunter2"},
        ]
        with daemon_for(tmp_path, broker, *destinations) as daemon:
            for number in range(60):
                client.sample(f"plant/{number}", START, 9)
            wait_until(lambda: hook.posts and hung.posts)
            daemon.wait_metric("streamd_destinations_failing", 2)
            wait_delivered(daemon)
            (digest,) = hook.posts
            assert digest["title"] == "streamd: 60 alarms: 60 active, 0 ended"
            assert len(set(re.findall(r"range on (\S+)", digest["message"]))) == 60
            shown = daemon.get("/metrics")[1] + daemon.get("/")[1]

            daemon.reload(f"notify: {destinations[:1]}")
            wait_until(lambda: len(hook.posts) == 2)
            assert hook.posts[1]["title"] == "streamd: 60 alarms: 0 active, 60 ended"
        daemon.configure(f"notify: {destinations[3:]}")
        trial = streamd("notify", daemon.config)
    assert trial.returncode == 1
    assert trial.stdout.count("answered 403") == daemon.log.count("answered 403") == 2
    assert "hunter2" not in shown + daemon.log + trial.stdout + trial.stderr
    assert not any(b"hunter2" in file.read_bytes() for file in daemon.state.glob("streamd.db*"))


@pytest.mark.slow
def test_a_slow_flood_is_held_for_a_digest(tmp_path, broker, client):
    with Webhook() as hook:
        config = f"{SENSORS}notify: [{{url: 'json://{hook.address}/'}}]"
        limits = {"couriers:_FLOOD": 2, "couriers:_DIGEST_EVERY": 3.0}
        with Daemon(tmp_path, broker.url, config, constants=QUICK | limits) as daemon:
            for count, name in enumerate("ab", 1):
                client.sample(f"plant/{name}", START, 9)
                daemon.wait_metric(
                    "streamd_notifications_sent_total", count, destination="notify[0]"
                )
            client.sample("plant/c", START, 9)
            client.sample("plant/d", START, 9)
            wait_until(lambda: len(hook.posts) == 3)
    assert hook.posts[2]["title"] == "streamd: 2 alarms: 2 active, 0 ended"


def test_a_letter_has_the_sentence_the_size_the_place_and_a_link():
    assert WORDING.letter([Notice(LEAK)]).text.splitlines()[:4] == [
        "a leak is likely",
        "https://example.org/town/alarm/likely_leak/town-1",
        "Size: 5.2 ± 0.4 L/s",
        "Place: junction J7",
    ]


def test_only_news_waits_and_a_change_during_delivery_is_kept():
    tray = Tray("key", "label", Destination(url="json://127.0.0.1"), Changes())
    tray.take(LEAK)
    tray.delivered(tray.due())
    tray.take(LEAK | {"state": "acknowledged"})
    assert not tray.due()
    tray.take(LEAK | {"severity": "critical"})
    on_its_way = tray.due()
    old, new = alerts_of(on_its_way, WORDING, at(86_400))
    assert (old["labels"]["severity"], old["endsAt"]) == ("high", "2026-01-02T00:00:00Z")
    assert (new["labels"]["severity"], new["endsAt"]) == ("critical", "2026-01-03T00:00:00Z")
    for body in (ENDED, LEAK, ENDED, LEAK, ENDED):
        tray.take(body)
    tray.delivered(on_its_way)
    letter = WORDING.letter(tray.due())
    assert letter.title.endswith("was raised and has ended")
    assert "Raised: 2 times\nEnded: 2026-01-01 03:00:00 UTC, repaired" in letter.text
    tray.delivered(tray.due())
    assert not tray.notices


@pytest.mark.slow
def test_names_stay_text_in_mail_and_chat():
    name = "<b>x</b> *y* [z](http://e) @all <!here>\r\nBcc: z@example.org"
    letter = WORDING.letter([Notice(LEAK | {"subject": name, "message": name})])
    with MailServer() as mail, Webhook() as hook:
        for url in (f"{mail.url}&format=html", f"json://{hook.address}/?format=markdown"):
            asyncio.run(send_letter(Destination(url=url), letter))
    (sent,), (post,) = mail.mails, hook.posts
    html = sent.get_body(["html"]).get_content()
    assert "&lt;b&gt;x" in html and "<b>" not in html and sent["Bcc"] is None
    assert r"\*y\*" in post["message"]
    for text in (letter.text, letter.title, post["message"]):
        assert not re.search(r"@all|<!here|\]\(|\r", text)
    assert not set("<>[]*") & set(sent["Subject"])


@pytest.mark.parametrize(
    "section",
    [
        "'json://me:hunter2@127.0.0.1'",
        "['json://me:hunter2@127.0.0.1']",
        "[{'json://me:hunter2@127.0.0.1'}]",
        "[{url_file: 'json://me:hunter2@127.0.0.1'}]",
        "[{url: 'nothing://me:hunter2@127.0.0.1'}]",
        "[{url: 'json://hunter2@127.0.0.1', alertmanager: 'http://127.0.0.1'}]",
        "[{url: 'json://hunter2@127.0.0.1'}, {url: 'json://hunter2@127.0.0.1'}]",
        "[{alertmanager: 'me:hunter2@127.0.0.1'}]",
        "[{url_file: absent}]",
    ],
)
def test_a_mistake_is_refused_without_quoting_the_url(tmp_path, capfd, section):
    with pytest.raises(UserError, match=r": notify(\[0\]|:)") as refusal:
        check_runnable(site_from(tmp_path, f"notify: {section}"))
    assert "hunter2" not in str(refusal.value) + capfd.readouterr().err


@pytest.mark.slow
def test_a_dropout_is_one_notification_across_a_kill(tmp_path, broker, client):
    with Webhook() as hook:
        config = f"""
            alarms: {{group: true}}
            sensors: {{t: {{topic: plant/+, usual: [10, 30]}}}}
            notify: [{{url: "json://{hook.address}/"}}]
        """
        with Daemon(tmp_path, broker.url, config, constants=QUICK) as daemon:
            for name in "abcde":
                client.sample(f"plant/{name}", START, 0)
            daemon.wait_metric("streamd_samples_total", 5)
            daemon.kill()
            daemon.start()
            wait_until(lambda: hook.posts)
    (post,) = hook.posts
    assert post["title"] == "streamd: event on sensors-1 (high)"
    assert "Suspects: t/a, t/b, t/c, t/d, t/e" in post["message"]
