from contextlib import ExitStack, closing

import orjson
import pytest

from streamd.core.plain import JSON_OPTIONS
from streamd.engine.replay import Replay
from streamd.engine.steps import run_job
from streamd.history.reader import History
from streamd.history.streams import as_it_came
from streamd.service.ledger import Ledger
from streamd.service.store import Store
from streamd.site import load_site
from testbed.models import site_from


class Live:
    """A real ledger and store with no broker. Leaving out `stop` stands for a crash."""

    def __init__(self, folder, config):
        self.site, self.messages, self.warnings = site_from(folder, config), [], []
        self.folder, self.store = self.site.config.state_dir, None
        self.restart()

    def restart(self):
        self.close()
        self.store = Store(self.folder)
        self.ledger = Ledger(self.site, self.store)
        self.ledger.observers.append(self.messages.extend)
        self.engine = self.ledger.engine

    def feed(self, inputs=(), *now):
        engine = self.engine
        engine.ingest(inputs, *now)
        while engine.ready:
            job = engine.runners[min(engine.ready)].job()
            engine.complete(job, run_job(self.site.models[job.model], job, float("inf")))
        self.ledger.commit()

    def archive(self):
        self.ledger.keeper.flush()
        self.ledger.commit()

    def history(self):
        return History.of(self.site.config, self.warnings.append)

    def replayed(self):
        inputs = as_it_came(self.history(), self.site.config)
        return by_topic(
            m
            for batch in Replay(load_site(self.site.path)).run(inputs, finish=False)
            for m in batch
        )

    def published(self):
        return by_topic(self.messages)

    def close(self):
        if self.store:
            self.store.close()


def by_topic(messages):
    topics = {}
    for topic, body in messages:
        topics.setdefault(topic, []).append(orjson.loads(orjson.dumps(body, option=JSON_OPTIONS)))
    return topics


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:
        yield lambda config: stack.enter_context(closing(Live(tmp_path, config)))
