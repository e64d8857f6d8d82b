"""The Prometheus metrics. They are built anew for each scrape, so nothing removed lingers."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import accumulate, islice
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from streamd import __version__
from streamd.core.timebase import SECOND
from streamd.engine.messages import Body
from streamd.service.couriers import Notifier
from streamd.service.ledger import Ledger
from streamd.service.link import Link
from streamd.service.notify.wording import inert
from streamd.service.offer import LIMITS
from streamd.service.telemetry import STEP_BUCKETS, Telemetry

_ESTIMATES = {
    "value": ("estimate", "The latest estimate."),
    "lower": ("estimate_lower", "The guaranteed lower bound."),
    "upper": ("estimate_upper", "The guaranteed upper bound."),
    "sigma": ("estimate_sigma", "The standard deviation of the estimate."),
    "measured": ("estimate_measured", "The reading behind the estimate."),
}
_QUALITY = {"good": 2, "uncertain": 1, "bad": 0}

Series = Mapping[Any, float]
"""Values by their tuple of labels."""


class Scrape(Collector):
    """The state at one moment. Take it on the event loop; `render` may then run in a thread."""

    def __init__(
        self,
        ledger: Ledger,
        telemetry: Telemetry,
        links: Sequence[Link],
        paused: bool,
        notifier: Notifier,
    ) -> None:
        """The first of `links` is the durable session."""
        self._bodies = list(telemetry.latest.values())
        self._limit = ledger.site.config.limits.metric_series
        self._families = [
            *_daemon(ledger, telemetry, paused),
            *_broker(links),
            *_models(ledger, telemetry),
            *_alarms(ledger),
            *_notifications(ledger, notifier),
        ]

    def render(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    def collect(self) -> Iterable[Metric]:
        return [*self._families, *_estimates(self._bodies, self._limit)]


def _gauge(name: str, text: str, series: Series | float, *labels: str) -> Metric:
    return _fill(GaugeMetricFamily(f"streamd_{name}", text, labels=labels), series)


def _counter(name: str, text: str, series: Series | float, *labels: str) -> Metric:
    return _fill(CounterMetricFamily(f"streamd_{name}", text, labels=labels), series)


def _fill(family: GaugeMetricFamily | CounterMetricFamily, series: Series | float) -> Metric:
    for labels, value in series.items() if isinstance(series, Mapping) else [((), series)]:
        family.add_metric(labels, value)
    return family


def _broker(links: Sequence[Link]) -> Iterator[Metric]:
    main, subscribed = links[0], all(link.ready for link in links)
    met = {name for link in links for name in link.limits()}
    limits = {(name,): name in met for name in LIMITS}
    yield _gauge("mqtt_connected", "1 while connected to the broker.", main.connection is not None)
    yield _gauge("mqtt_subscribed", "1 while subscribed to every sensor.", subscribed)
    yield _counter("mqtt_connects", "Connections that were made.", main.connects)
    yield _gauge("broker_limit", "1 for each limit that voids a promise.", limits, "limit")


def _daemon(ledger: Ledger, telemetry: Telemetry, paused: bool) -> Iterator[Metric]:
    rejected = {(reason.value,): count for reason, count in telemetry.rejected.items()}
    reloads = {(outcome,): count for outcome, count in telemetry.reloads.items()}
    outbox, store = ledger.outbox, ledger.store
    yield _gauge("build_info", "The running version.", {(__version__,): 1}, "version")
    yield _counter("samples", "Samples that were used.", telemetry.samples)
    yield _counter("samples_rejected", "Samples and payloads that were not.", rejected, "reason")
    yield _gauge("sensors", "Sensors, wildcard matches included.", len(ledger.engine.channels))
    yield _counter("published", "Results that the broker accepted.", outbox.published)
    yield _counter("publish_refused", "Messages that the broker refused.", outbox.refused)
    yield _gauge("outbox_messages", "Results on disk that wait for the broker.", store.waiting)
    yield _gauge("store_bytes", "Size of the data in the store.", store.used())
    failing = ledger.keeper.problem is not None
    yield _gauge("history_failing", "1 while the history cannot be written.", failing)
    yield _gauge("intake_paused", "1 while no samples are taken or acknowledged.", paused)
    yield _counter("worker_deaths", "Workers that died in a step.", telemetry.worker_deaths)
    yield _counter("reloads", "Reloads of the config.", reloads, "outcome")
    yield _gauge("config_valid", "0 if the last reload was refused.", telemetry.config_valid)


def _models(ledger: Ledger, telemetry: Telemetry) -> Iterator[Metric]:
    steps = HistogramMetricFamily("streamd_step_seconds", "Time to run a step.", labels=["model"])
    edges = [*map(str, STEP_BUCKETS), "+Inf"]
    for model, times in telemetry.steps.items():
        steps.add_metric(
            [model], [*zip(edges, accumulate(times.counts), strict=True)], times.seconds
        )
    yield steps
    newest = {(model,): body for model, body in telemetry.newest.items()}
    lag = {key: _age(body["time"]) for key, body in newest.items()}
    yield _gauge("lag_seconds", "Age of the latest estimate.", lag, "model")
    quality = {key: _QUALITY[body["quality"]] for key, body in newest.items()}
    yield _gauge("quality", "Of the latest estimate: 2 good, 1 uncertain, 0 bad.", quality, "model")
    factors = ((key, body["diagnostics"].get("correction")) for key, body in newest.items())
    corrections = {key: factor for key, factor in factors if factor is not None}
    yield _gauge("correction", "The filter's latest correction factor.", corrections, "model")
    pending = {(name,): len(runner.pending) for name, runner in ledger.engine.runners.items()}
    yield _gauge("pending_steps", "Closed steps that wait for a worker.", pending, "model")


def _age(moment: str) -> float:
    return max(0.0, time.time() - datetime.fromisoformat(moment).timestamp())


def _alarms(ledger: Ledger) -> Iterator[Metric]:
    alarms = ledger.engine.board.alarms
    active = {key: alarm.active for key, alarm in alarms.items()}
    yield _gauge("alarm_active", "1 while the condition holds.", active, "kind", "subject")
    states = {(*key, a.state, a.severity): 1 for key, a in alarms.items() if a.state != "normal"}
    labels = ("kind", "subject", "state", "severity")
    yield _gauge("alarm_state", "1 for each alarm that is not normal.", states, *labels)
    places = {(*key, a.location): 1 for key, a in alarms.items() if a.active and a.location}
    text = "1 at the junction to search from, while the alarm is active."
    yield _gauge("alarm_location", text, places, "kind", "subject", "location")


def _notifications(ledger: Ledger, notifier: Notifier) -> Iterator[Metric]:
    link = notifier.wording.link
    texts = {
        (*key, inert(alarm.message), link(alarm.body())): alarm.time / SECOND
        for key, alarm in ledger.engine.board.alarms.items()
        if alarm.active
    }
    text = "The time of an active alarm's latest message, with its sentence and its page."
    yield _gauge("alarm_message_time_seconds", text, texts, "kind", "subject", "message", "link")
    couriers = {(each.tray.label,): each for each in notifier.couriers.values()}
    waiting = {key: len(each.tray.waiting) for key, each in couriers.items()}
    yield _gauge("notifications_waiting", "Alarms with news on disk.", waiting, "destination")
    sent = {key: each.sent for key, each in couriers.items()}
    yield _counter("notifications_sent", "Messages that were accepted.", sent, "destination")
    failures = {key: each.failures for key, each in couriers.items()}
    yield _counter("notification_failures", "Tries that failed.", failures, "destination")
    failing = sum(each.problem is not None for each in couriers.values())
    yield _gauge("destinations_failing", "Destinations whose last try failed.", failing)


def _estimates(bodies: list[Body], limit: int) -> Iterator[Metric]:
    variables = (((b["model"], name), e) for b in bodies for name, e in b["values"].items())
    shown = dict(islice(variables, limit))
    for field, (name, text) in _ESTIMATES.items():
        series = {key: entry[field] for key, entry in shown.items() if field in entry}
        yield _gauge(name, text, series, "model", "variable")
    hidden = sum(1 for _ in variables)
    yield _gauge("variables_not_exported", "Variables beyond limits.metric_series.", hidden)
