"""The routes of the written pages, and the only ones that change anything.

A write needs a login's cookie, that login's token in the form, and a request from the page's own
origin. Without `http.operators_file` every write is refused.
"""

import secrets
import zlib
from collections.abc import Awaitable, Callable, Mapping
from importlib.resources import files
from string import Template
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamd.core.errors import RunError, UserError
from streamd.core.timebase import rfc3339
from streamd.web.relations import alarm_path
from streamd.web.report.builder import embedded
from streamd.web.report.markup import join, link, tag
from streamd.web.status.forms import Forms, command_of
from streamd.web.status.listing import Query
from streamd.web.status.operators import LOGIN_SECONDS, Operators, TooSoon
from streamd.web.status.pages import Page, Pages
from streamd.web.status.source import StatusSource

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    # With no-referrer, a browser would hide the origin of the page's own forms too.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_Form = Mapping[str, str]
_Write = Callable[[web.Request, _Form, Operators], Awaitable[web.Response]]


class PageRoutes:
    def __init__(self, source: StatusSource) -> None:
        self._source, self._pages = source, Pages(source)
        self._frame = Template((files("streamd.web.status") / "frame.html").read_text("utf-8"))
        self._http = http = source.site.config.http
        self._operators = Operators(http.operators_file) if http.operators_file else None
        # A browser sends a cookie to every port of a host, where there may be another daemon.
        self._cookie = f"streamd_{zlib.crc32(http.listen.encode()):08x}"

    def mount(self, app: web.Application) -> None:
        app.router.add_get("/alarm/{kind}/{subject:.+}", self._alarm)
        app.router.add_get("/journal", self._journal)
        app.router.add_get("/api/edition", self._edition)
        app.router.add_get("/login", self._login_page)
        app.router.add_post("/login", self._guarded(self._log_in, needs_login=False))
        app.router.add_post("/logout", self._guarded(self._log_out))
        app.router.add_post("/command", self._guarded(self._command))

    async def _alarm(self, request: web.Request) -> web.Response:
        names = request.match_info["kind"], request.match_info["subject"]
        page = await self._pages.alarm(*names, request.query.get("since"), self._forms(request))
        return self._respond(request, page)

    async def _journal(self, request: web.Request) -> web.Response:
        try:
            page = await self._pages.journal(Query.parse(request.query), self._forms(request))
        except UserError as error:
            page = Page.notice(400, "Journal", str(error))
        return self._respond(request, page)

    async def _edition(self, request: web.Request) -> web.Response:
        names = (request.query.get(key, "") for key in ("kind", "subject"))
        return web.json_response({"edition": self._pages.edition(*names)}, headers=HEADERS)

    async def _login_page(self, request: web.Request) -> web.Response:
        if self._operators is None:
            return self._only_reads(request, 404)
        form = self._forms(request).log_in(request.query.get("next", ""))
        return self._respond(request, Page("Log in", [form]))

    def _guarded(self, write: _Write, *, needs_login: bool = True) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            if self._operators is None:
                return self._only_reads(request, 403)
            if not self._is_own_origin(request):
                return self._refuse(request, 403, "The request came from another site.")
            login = self._forms(request).login
            if needs_login and login is None:
                return self._refuse(request, 403, "Log in first. A login ends with a restart too.")
            try:
                form = {k: v for k, v in (await request.post()).items() if isinstance(v, str)}
            except (ValueError, LookupError):
                return self._refuse(request, 400, "The form cannot be read.")
            token = form.get("token", "").encode(errors="replace")
            if needs_login and login and not secrets.compare_digest(token, login.token.encode()):
                return self._refuse(request, 403, "The form is of another login. Load it again.")
            return await write(request, form, self._operators)

        return handle

    def _is_own_origin(self, request: web.Request) -> bool:
        """A browser says where a request is from. A proxy may change `Host`, but not that."""
        site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
        if site is not None:
            return site == "same-origin"
        own = (request.host, urlsplit(self._http.public_url or "").netloc or request.host)
        return origin is None or origin.partition("://")[2] in own

    async def _log_in(self, request: web.Request, form: _Form, to: Operators) -> web.Response:
        target, address = form.get("next", ""), request.remote or ""
        again = self._forms(request).log_in(target)
        try:
            cookie = await to.log_in(address, form.get("user", ""), form.get("password", ""))
        except TooSoon as error:
            response = self._respond(request, Page.notice(429, "Refused", str(error), again))
            response.headers["Retry-After"] = str(error.seconds)
            return response
        except UserError as error:
            self._source.warn("logins cannot be checked", str(error))
            return self._refuse(request, 503, "The operators' file is unusable. See the log.")
        if cookie is None:
            self._source.warn("a login failed", f"from {address}")
            text = "The user or the password is wrong."
            return self._respond(request, Page.notice(403, "Refused", text, again))
        is_page = target.startswith(("alarm/", "journal")) and target.isascii()
        response = _redirect(target if is_page and target.isprintable() else "")
        # With no path, the cookie goes only to the folder in which a proxy has put the page.
        response.set_cookie(
            self._cookie,
            cookie,
            max_age=LOGIN_SECONDS,
            path="",
            httponly=True,
            samesite="Lax",
            secure=request.headers.get("Origin", "").startswith("https:"),
        )
        return response

    async def _log_out(self, request: web.Request, _: _Form, of: Operators) -> web.Response:
        of.log_out(request.cookies[self._cookie])
        return _redirect("")

    async def _command(self, request: web.Request, form: _Form, _: Operators) -> web.Response:
        login, names = self._forms(request).login, (form.get("kind", ""), form.get("subject", ""))
        target, alarm = (
            alarm_path(*names) if all(names) else "journal",
            self._pages.standing(*names),
        )
        try:
            if login is None:
                raise UserError("the login has ended")
            if alarm and form.get("since") not in (None, rfc3339(alarm.since)):
                raise UserError("the alarm has been raised again since its page was loaded")
            zone = self._source.site.config.timezone
            await self._source.command(command_of(form, login.user, zone))
        except (UserError, RunError) as error:
            back = tag("p", link(f"./{target}", "Go back"))
            status, title = (400, "Refused") if isinstance(error, UserError) else (503, "Not done")
            return self._respond(request, Page.notice(status, title, str(error), back))
        return _redirect(target)

    def _forms(self, request: web.Request) -> Forms:
        root = "../" * (request.rel_url.raw_path.count("/") - 1) or "./"
        operators = self._operators
        login = operators.login_of(request.cookies.get(self._cookie, "")) if operators else None
        return Forms(root, request.rel_url.raw_path_qs[1:], operators is not None, login)

    def _only_reads(self, request: web.Request, status: int) -> web.Response:
        text = "This page only reads, as the config has no http.operators_file."
        return self._refuse(request, status, text)

    def _refuse(self, request: web.Request, status: int, text: str) -> web.Response:
        return self._respond(request, Page.notice(status, "Refused", text))

    def _respond(self, request: web.Request, page: Page) -> web.Response:
        forms = self._forms(request)
        text = self._frame.substitute(
            title=join([page.title]),
            root=forms.root,
            operator=forms.operator(),
            parts=join(page.parts),
            footer=join([f"Times are those of the data, in {self._source.site.config.timezone}."]),
            pictures=embedded(page.pictures),
        )
        body = text.encode(errors="replace")
        return web.Response(
            status=page.status,
            body=body,
            content_type="text/html",
            charset="utf-8",
            headers=HEADERS,
        )


def _redirect(target: str) -> web.Response:
    """The address is relative, so it stays on this site and under a proxy's path."""
    return web.Response(status=303, headers=HEADERS | {"Location": f"./{target}"})
