"""The routes of a real daemon on a loopback port. It is fed directly and has no broker."""

import asyncio
from contextlib import asynccontextmanager, closing

from aiohttp import DummyCookieJar, web
from aiohttp.test_utils import TestClient, TestServer

from streamd.engine.steps import run_job
from streamd.ingest.samples import Sample
from streamd.service.daemon import Daemon
from streamd.service.store import Store
from streamd.service.workers import make_workers
from streamd.web.status.routes import mount
from testbed.engine import at
from testbed.models import site_from


class Site:
    def __init__(self, folder, daemon, client):
        self.folder, self.client = folder, client
        self.ledger, self.intake = daemon.ledger, daemon.intake

    def feed(self, samples):
        engine = self.ledger.engine
        engine.ingest([Sample(name, at(seconds), float(value)) for name, seconds, value in samples])
        while engine.ready:
            job = engine.runners[min(engine.ready)].job()
            engine.complete(job, run_job(self.ledger.site.models[job.model], job, float("inf")))
        self.ledger.commit()

    def reload(self, config):
        self.ledger.load(self.ledger.editions.prepare(site_from(self.folder, config)))

    async def ask(self, route, **query):
        response = await self.client.get(f"/api/{route}", params=query)
        assert response.status == 200
        return await response.json()

    async def names(self, route, key="name", **query):
        return [row[key] for row in (await self.ask(route, **query))["rows"]]


@asynccontextmanager
async def serving(folder, config):
    site = site_from(folder, config)
    with closing(Store(folder / "state")) as store:
        daemon, app = Daemon(site, store, make_workers(site.config.workers)), web.Application()
        mount(app, daemon.views)
        async with TestClient(
            TestServer(app, host="127.0.0.1"), cookie_jar=DummyCookieJar()
        ) as client:
            yield Site(folder, daemon, client)


def with_site(config):
    def decorate(scenario):
        async def run(folder):
            async with serving(folder, config) as site:
                await scenario(site)

        def test(tmp_path):
            asyncio.run(run(tmp_path))

        return test

    return decorate
