"""The status page's routes. Those here only read, and no page may load anything from elsewhere."""

from collections.abc import Callable
from importlib.resources import files
from inspect import isawaitable
from pathlib import PurePath

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from streamd.core.errors import UserError
from streamd.core.plain import JSON_OPTIONS, Plain
from streamd.web.leaks import open_leaks
from streamd.web.status.listing import Query
from streamd.web.status.page_routes import HEADERS, PageRoutes
from streamd.web.status.views import Views

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def mount(app: web.Application, views: Views) -> None:
    def layout(query: Query) -> Plain:
        if query.text not in views.layouts:
            raise UserError("q: expected the name of a model that has a map")
        return views.layouts[query.text]

    def incidents(_: Query) -> Plain:
        return open_leaks(views.source.site, views.source.engine)

    PageRoutes(views.source).mount(app)
    app.router.add_get("/incidents.geojson", _json(views, incidents, "application/geo+json"))
    for view in (views.summary, views.alarms, views.sensors, views.models, views.variables, layout):
        app.router.add_get(f"/api/{view.__name__}", _json(views, view))
    for file in (files("streamd.web") / "static").iterdir():
        if kind := _TYPES.get(PurePath(file.name).suffix):
            route = "/" if file.name == "index.html" else f"/static/{file.name}"
            app.router.add_get(route, _static(file.read_bytes(), kind))


def _static(body: bytes, kind: str) -> Handler:
    async def handle(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)

    return handle


def _json(views: Views, view: Callable[[Query], Plain], kind: str = "application/json") -> Handler:
    async def handle(request: web.Request) -> web.Response:
        views.follow_reload()
        try:
            status, answer = 200, view(Query.parse(request.query))
            if isawaitable(answer):
                answer = await answer
        except UserError as error:
            status, answer = 400, {"error": str(error)}
        body = orjson.dumps(answer, option=JSON_OPTIONS)
        return web.Response(status=status, body=body, content_type=kind, headers=HEADERS)

    return handle
