"""What a short spell of listening to a broker shows: where each tag is, and its rough size."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamd.config.settings import Config
from streamd.core.timebase import SECOND
from streamd.ingest.discovery import Discovery, Received
from streamd.ingest.payloads.addresses import Address
from streamd.ingest.samples import Sample
from streamd.survey.codes import sentinels
from streamd.survey.proposals import Proposal
from streamd.survey.series import Series


@dataclass(frozen=True)
class Heard:
    addresses: dict[str, Address]
    series: dict[str, Series]
    """It lacks the tags of which no reading could be used."""
    unreadable: list[str]
    notes: list[str]


def hear(config: Config, messages: Sequence[Received]) -> Heard:
    discovery = Discovery(config, lambda: messages)
    samples: dict[str, list[Sample]] = defaultdict(list)
    for sample in discovery.samples():
        samples[sample.sensor].append(sample)
    series = {name: _series(name, discovery.addresses[name], of) for name, of in samples.items()}
    return Heard(discovery.addresses, series, discovery.unreadable, discovery.notes)


def _series(name: str, address: Address, samples: list[Sample]) -> Series:
    """It proposes no limit and no noise: even many samples in a minute say nothing of a day."""
    values = np.array([sample.value for sample in samples])
    codes = sentinels(values)
    kept = ~np.isin(values, codes)
    times, first = np.unique(np.array([s.time for s in samples])[kept], return_index=True)
    values = values[kept][first]
    step = float(np.median(np.diff(times))) / SECOND if len(times) > 1 else None
    is_status = set(values.tolist()) == {0, 1}
    proposal = Proposal(
        "status" if is_status else "reading", float(values.min()), float(values.max()), step
    )
    return Series(name, address, address.unit, proposal, tuple(codes), times, values, is_brief=True)
