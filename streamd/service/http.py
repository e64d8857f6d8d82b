"""The daemon's own port, with the routes for probes and for Prometheus."""

import asyncio
from collections.abc import Callable

from aiohttp import web

from streamd.config.service import HttpSettings
from streamd.core.errors import RunError
from streamd.service.metrics import Scrape

Probe = Callable[[], str | None]
"""Returns what is wrong, or None."""


def make_app(health: Probe, readiness: Probe, scrape: Callable[[], Scrape]) -> web.Application:
    def probe(check: Probe) -> web.Response:
        problem = check()
        return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")

    async def healthz(_: web.Request) -> web.Response:
        return probe(health)

    async def readyz(_: web.Request) -> web.Response:
        return probe(readiness)

    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(scrape().render)
        return web.Response(
            body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    app = web.Application()
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.router.add_get("/metrics", metrics)
    return app


async def serve(app: web.Application, settings: HttpSettings) -> web.AppRunner:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, *settings.address).start()
    except OSError as error:
        await runner.cleanup()
        raise RunError(f"http.listen: cannot listen on {settings.listen}: {error}") from error
    return runner
