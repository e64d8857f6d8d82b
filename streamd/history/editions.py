"""Each config that the daemon has run, with its files and what it had learnt: its editions.

A reload, an edit between two runs and a round of learning each begin one. Files are kept under
their digests in the state directory, before the commit that names them.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import orjson
from pydantic import BaseModel

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.files import put_in_place
from streamd.core.plain import JSON_OPTIONS, Plain
from streamd.core.timebase import Micros, from_seconds
from streamd.engine.core import Engine
from streamd.engine.events import Arrival, Event
from streamd.engine.replay import Reload
from streamd.history.learnt import Learnt, with_learnt
from streamd.history.reader import saved_records
from streamd.ingest.samples import Input
from streamd.site import Site

SECTION, FOLDER = "edition", "kept"
_OF_THE_ENGINE = ("timezone", "learn", "alarms", "limits", "sensors", "models")
"""The other keys decide no result, and may hold secrets."""


class Edition(BaseModel):
    number: int
    time: Micros
    """This was the data's time when it began."""
    stated: str
    learnt: str
    """This and `stated` are kept files. It is empty if nothing was learnt."""
    waiting: dict[str, Micros]
    """From these steps on, the models' frames had not been run by the edition before."""
    frames: str
    """This kept file has the steps that new models caught up on."""
    files: list[str]


@dataclass(frozen=True)
class Prepared:
    """A site that is ready to run, with all that its edition needs."""

    site: Site
    config: Config
    """This is the config as it is stated, with nothing learnt."""
    stated: str
    learnt: Learnt
    files: list[str]
    """`stated` names these kept files."""
    frames: Plain = field(default_factory=dict)
    has_lost_a_fit: bool = False
    problem: str | None = None
    """This is why its files could not be kept."""


class Editions:
    def __init__(self, state_dir: Path, record: bytes | None) -> None:
        self.folder = state_dir.absolute() / FOLDER
        self.all = [Edition(**each) for each in orjson.loads(record or b"[]")]

    @classmethod
    def of(cls, config: Config) -> Self:
        """Open them from outside the daemon. Raises DataError."""
        return cls(config.state_dir, saved_records(config.state_dir, SECTION).get((SECTION, "")))

    def save(self) -> Plain:
        return [each.model_dump() for each in self.all]

    def keep(self, content: bytes, suffix: str = ".json") -> str:
        """Write a file durably, and return its name. Raises OSError."""
        path = self.folder / _name(content, suffix)
        if not path.exists() or path.read_bytes() != content:
            self.folder.mkdir(exist_ok=True)
            with (draft := path.with_suffix(".partial")).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            put_in_place(draft, path)
        return path.name

    def learnt(self, edition: Edition | None = None) -> Learnt:
        """Return what an edition, or the last one, had learnt. What is damaged is learnt again."""
        name = edition.learnt if edition else self.all[-1].learnt if self.all else ""
        with suppress(OSError, ValueError):
            return Learnt.model_validate_json((self.folder / name).read_bytes())
        return Learnt()

    def running(self, site: Site, edition: Edition | None = None) -> tuple[Site, Learnt]:
        """Return a stated site with what was learnt, as far as that applies to it."""
        learnt = self.learnt(edition).following(site.config)
        if learnt == Learnt():
            return site, learnt
        return with_learnt(site, site.document.data, learnt, self.folder)

    def prepare(self, site: Site) -> Prepared:
        """Do all that is slow before a stated site can be loaded. Any thread may call it."""
        (running, learnt), problem = self.running(site), None
        text, files = b"", dict[str, bytes]()
        try:
            if site.config.history:
                text, files = _stated(site)
                for name, content in (files | {".json": text}).items():
                    self.keep(content, name[name.index(".") :])
        except OSError as error:
            text, files, problem = b"", {}, f"{self.folder}: {error}"
        has_lost = bool(self.learnt().following(site.config).fits.keys() - learnt.fits.keys())
        stated = _name(text, ".json") if text else ""
        return Prepared(running, site.config, stated, learnt, list(files), {}, has_lost, problem)

    def stated_data(self, site: Site, name: str) -> dict[str, Any]:
        """Return the keys of a site, but with those of a kept config, and its kept files."""
        kept: dict[str, Any] = orjson.loads((self.folder / name).read_bytes())
        for model, key, file in kept.pop("files"):
            kept["models"][model][key] = str(self.folder / file)
        return {k: v for k, v in site.document.data.items() if k not in _OF_THE_ENGINE} | kept

    def begin(self, prepared: Prepared) -> list[str]:
        """Keep the rest of an edition's files, and return their names. Raises OSError."""
        learnt = prepared.learnt.model_dump_json().encode() * (prepared.learnt != Learnt())
        frames = orjson.dumps(prepared.frames, option=JSON_OPTIONS) * bool(prepared.frames)
        return [self.keep(each) if each else "" for each in (learnt, frames)]

    def add(self, prepared: Prepared, kept: list[str], engine: Engine) -> int | None:
        """Note that an engine has started from these. Return the number if the edition is new."""
        (learnt, frames), last = kept, self.all[-1] if self.all else None
        if (prepared.stated, learnt) == ((last.stated, last.learnt) if last else ("", "")):
            return None
        self._tidy(prepared, kept)
        waiting = {name: r.pending[0].time for name, r in engine.runners.items() if r.pending}
        edition = Edition(
            number=last.number + 1 if last else 0,
            time=engine.data_time,
            stated=prepared.stated,
            learnt=learnt,
            waiting=waiting,
            frames=frames,
            files=[*prepared.files, *prepared.learnt.files],
        )
        self.all.append(edition)
        horizon = engine.data_time - from_seconds(prepared.config.history)
        while len(self.all) > 1 and self.all[1].time < horizon:
            del self.all[0]
        return edition.number

    def _tidy(self, prepared: Prepared, kept: list[str]) -> None:
        """Delete the files that neither the last commit nor the coming one names."""
        needed = {prepared.stated, *kept, *prepared.files, *prepared.learnt.files}
        needed.update(name for e in self.all for name in (e.stated, e.learnt, e.frames, *e.files))
        with suppress(OSError):
            for path in [each for each in self.folder.iterdir() if each.name not in needed]:
                path.unlink()

    def is_present(self, site: Site) -> bool:
        """Whether a config is the one that the daemon ran last."""
        return bool(self.all) and self.all[-1].stated == _name(_stated(site)[0], ".json")

    def replayed(
        self, site: Site, inputs: Iterable[Input | Arrival | Event], start: Micros
    ) -> Iterator[Input | Arrival | Event | Reload]:
        """Put a `Reload` where each edition began, and the one in force at `start` first.

        If the config is not the daemon's, it stands in for all that were stated.
        """
        follows = self.is_present(site)
        editions = self.all[max(sum(each.time < start for each in self.all) - 1, 0) :]
        pairs = pairwise(editions)
        coming = editions[:1] + [b for a, b in pairs if follows or a.learnt != b.learnt]
        if coming and (edition := coming.pop(0)):
            is_stated = not follows or edition.stated == self.all[-1].stated
            own = site if is_stated and not edition.learnt else self._site(site, edition, follows)
            yield Reload(own, coming[0].waiting if coming else None, {}, is_first=True)
        for item in inputs:
            if type(item) is not Event or item.name != "edition":
                yield item
            while type(item) is Event and item.name == "edition" and coming:
                if coming[0].number > item.arguments[0]:
                    break
                edition = coming.pop(0)
                own, frames = self._site(site, edition, follows), self._frames(edition)
                yield Reload(own, coming[0].waiting if coming else None, frames)

    def _site(self, site: Site, edition: Edition, follows: bool) -> Site:
        try:
            if follows and edition.stated:
                data, learnt = self.stated_data(site, edition.stated), self.learnt(edition)
            else:
                data, learnt = site.document.data, self.learnt(edition).following(site.config)
        except (OSError, ValueError) as error:
            raise DataError(f"{self.folder}: an earlier config cannot be read: {error}") from None
        return with_learnt(site, data, learnt, self.folder)[0]

    def _frames(self, edition: Edition) -> Plain:
        with suppress(OSError, ValueError):
            return orjson.loads((self.folder / edition.frames).read_bytes())
        return {}


def _name(content: bytes, suffix: str) -> str:
    return hashlib.sha256(content).hexdigest()[:24] + suffix


def _stated(site: Site) -> tuple[bytes, dict[str, bytes]]:
    """Return the keys that decide results, and the files that they name by their kept names."""
    data, files, places = site.document.data, {}, []
    kept = orjson.loads(orjson.dumps({key: data[key] for key in _OF_THE_ENGINE if key in data}))
    for model, settings in site.config.models.items():
        for key, path in ((key, value) for key, value in settings if isinstance(value, Path)):
            if key in kept["models"][model]:
                content = path.read_bytes()
                files[name := _name(content, ".inp" if key == "inp" else ".json")] = content
                places.append((model, key, name))
                kept["models"][model][key] = name
    return orjson.dumps(kept | {"files": places}), files
