"""Logins and writes, against the routes of a daemon that the test serves itself."""

import asyncio
import re
from types import SimpleNamespace

import pytest

from streamd.core.errors import UserError
from streamd.service.preflight import check_runnable
from streamd.web.status import operators
from testbed.leaky import write_operators
from testbed.models import site_from
from testbed.served import serving

SENSORS = "sensors: {tank: {topic: tank, usual: [0, 8]}}\n"
CONFIG = SENSORS + "http: {operators_file: operators, public_url: 'https://plant.example/sd'}"
ALARM = {"kind": "range", "subject": "tank"}
WORK = {"subjects": "tank", "from": "2026-01-01T00:00", "until": "2026-01-02T00:00"}
WRITES = [
    *(("/command", ALARM | {"action": a}) for a in ("acknowledge", "shelve", "unshelve")),
    *(("/command", ALARM | {"action": a}) for a in ("accept", "repaired")),
    ("/command", WORK | {"action": "work"}),
    ("/logout", {}),
]
FOREIGN = [
    {"Origin": "http://127.0.0.1:1"},
    {"Origin": "https://plant.example.other.example"},
    {"Origin": "null"},
    {"Sec-Fetch-Site": "same-site"},
    {"Sec-Fetch-Site": "cross-site"},
]


class Visitor:
    def __init__(self, site):
        self.site, self.cookie, self.token = site, {}, ""

    async def get(self, route):
        return await (await self.site.client.get(route, headers=self.cookie)).text()

    async def post(self, route, form, headers=()):
        headers, form = self.cookie | dict(headers), {"token": self.token} | form
        return await self.site.client.post(route, data=form, headers=headers, allow_redirects=False)

    async def log_in(self, user="alice", password="secret", **more):
        response = await self.post("/login", {"user": user, "password": password} | more)
        if response.status == 303:
            self.cookie = {"Cookie": response.headers["Set-Cookie"].partition(";")[0]}
            self.token = re.search(r'name="token" value="(.*?)"', await self.get("/journal"))[1]
        return response

    def commands(self):
        self.site.ledger.commit()
        entries = self.site.ledger.keeper.reader()().journal()
        return [entry.body for entry in entries if entry.type == "command"]


@pytest.fixture
def visit(tmp_path, monkeypatch):
    monkeypatch.setattr(operators, "_PAUSE", 0.0)
    write_operators(tmp_path / "operators", alice="secret", bob="é" * 36)

    def run(scenario, config=CONFIG):
        async def serve():
            async with serving(tmp_path, config) as site:
                site.feed([("tank", 0, 4), ("tank", 60, 9)])
                await scenario(Visitor(site))

        asyncio.run(serve())

    return run


def test_without_the_file_there_is_no_form_and_no_write(visit):
    async def scenario(visitor):
        for route in ("/alarm/range/tank", "/journal", "/login"):
            assert "<form method" not in await visitor.get(route)
        for route, form in [*WRITES, ("/login", {"user": "alice", "password": "secret"})]:
            assert (await visitor.post(route, form)).status == 403
        assert visitor.commands() == []

    visit(scenario, SENSORS)


def test_each_write_needs_the_login_its_token_and_the_pages_origin(visit):
    async def scenario(visitor):
        assert "Acknowledge" not in await visitor.get("/alarm/range/tank")
        other, stranger = Visitor(visitor.site), Visitor(visitor.site)
        await visitor.log_in()
        await other.log_in()
        stranger.token = visitor.token
        for route, form in WRITES:
            assert (await stranger.post(route, form)).status == 403
            for token in ("", "é", other.token):
                assert (await visitor.post(route, form | {"token": token})).status == 403
            for headers in FOREIGN:
                assert (await visitor.post(route, form, headers)).status == 403
            assert (await visitor.site.client.get(route, headers=visitor.cookie)).status == 405
        login = {"user": "alice", "password": "secret"}
        assert [(await stranger.post("/login", login, each)).status for each in FOREIGN] == [
            403
        ] * 5
        assert visitor.commands() == []

        own = {"Origin": "https://plant.example"}
        response = await visitor.post("/command", WRITES[0][1] | {"user": "bob"}, own)
        assert (response.status, response.headers["Location"]) == (303, "./alarm/range/tank")
        assert [(c["action"], c["user"]) for c in visitor.commands()] == [("acknowledge", "alice")]
        assert (await visitor.post("/logout", {})).status == 303
        assert (await visitor.post(*WRITES[1])).status == 403

    visit(scenario)


def test_commands_are_kept_and_shown_as_text_and_a_refusal_says_why(visit):
    async def scenario(visitor):
        await visitor.log_in()
        for form, cause in [
            (ALARM | {"action": "accept", "since": "2025-01-01T00:00:00Z"}, "raised again"),
            (ALARM | {"action": "shelve", "duration": "9d"}, "duration"),
            (WORK | {"action": "work", "until": "soon"}, "until: expected a date"),
            ({"action": "acknowledge", "kind": "stale", "subject": "<i>"}, "&lt;i&gt;"),
        ]:
            response = await visitor.post("/command", form)
            assert (response.status, cause in await response.text()) == (400, True)
        for form in (WORK | {"action": "work"}, ALARM | {"action": "shelve", "duration": "8h"}):
            assert (await visitor.post("/command", form | {"note": "<i>x</i>"})).status == 303
        assert visitor.commands()[-2]["from"] == "2025-12-31T15:00:00Z"
        for route in ("/alarm/range/tank", "/journal", "/journal?q=ALICE"):
            page = await visitor.get(route)
            assert page.count("<q>&lt;i&gt;x&lt;/i&gt;</q>") == 2
            assert "<i>" not in page

        visitor.site.intake.over_limit = "the store is full"
        response = await visitor.post("/command", ALARM | {"action": "unshelve"})
        assert (response.status, "the store is full" in await response.text()) == (503, True)
        assert visitor.commands()[-1]["action"] == "shelve"

    visit(scenario, CONFIG + "\ntimezone: Asia/Tokyo")


def test_failed_logins_are_slowed_and_a_login_ends(visit, tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(operators, "time", clock)

    async def scenario(visitor):
        assert (await visitor.log_in("nobody", "secret")).status == 403
        tries = await asyncio.gather(*(visitor.log_in(password=f"guess {n}") for n in range(6)))
        assert sorted(each.status for each in tries) == [403] * 3 + [429] * 3
        assert (await visitor.log_in()).headers["Retry-After"] == "5"
        clock.monotonic = lambda: 5.0
        assert (await visitor.log_in(password="")).status == 403
        assert (await visitor.log_in()).headers["Retry-After"] == "10"

        # Only the first 72 bytes of a password count, as for htpasswd.
        response = await visitor.log_in("bob", "é" * 50, next="//other.example")
        assert response.headers["Location"] == "./"
        assert "HttpOnly" in response.headers["Set-Cookie"]
        clock.monotonic = lambda: 13 * 3600.0
        assert (await visitor.post(*WRITES[0])).status == 403
        assert (await visitor.log_in(next="journal")).headers["Location"] == "./journal"
        write_operators(tmp_path / "operators", alice="another")
        assert (await visitor.post(*WRITES[0])).status == 403

    visit(scenario)


def test_a_line_that_is_not_bcrypt_is_named_and_not_quoted(tmp_path):
    (tmp_path / "operators").write_text("# The night shift\n\nalice:hunter2\n")
    with pytest.raises(UserError, match=r"operators:3: expected .* htpasswd -B$") as refusal:
        check_runnable(site_from(tmp_path, CONFIG))
    assert "hunter2" not in str(refusal.value)


def test_a_line_that_htpasswd_itself_wrote_logs_in(visit, tmp_path):
    line = "carol:$2y$05$K1hpYeyv02H6qA9Z3K9gVOaFSP8T9j99NGzg61jHVMUUxe/w9AXK6"
    (tmp_path / "operators").write_text(f"{line}\r\n")

    async def scenario(visitor):
        assert (await visitor.log_in("carol", "password")).status == 403
        assert (await visitor.log_in("carol", "pässword")).status == 303

    visit(scenario)
