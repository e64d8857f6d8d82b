"""The file that `streamd fit` writes and a model's `fitted` key names: plain, versioned JSON.

A file that a release wrote must open in every later one, so a kind that changes its content raises
its version and keeps reading the older ones. The order of an object's keys never has a meaning, as
other tools sort them.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import orjson
from pydantic import BaseModel, ConfigDict, ValidationError

from streamd.core.encodings import evident_encoding, read_at_most
from streamd.core.errors import Problem, SettingsError
from streamd.core.plain import JSON_OPTIONS, Plain

Progress = Callable[[str], None]
"""A fit tells it the stage of the work, many times a second."""
_FORMAT = "streamd-fit"
_Content = TypeVar("_Content", bound=BaseModel)


class Part(BaseModel):
    """A part of the shape that a kind declares for its file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class FittedFile:
    path: Path
    version: int
    content: Mapping[str, Plain]
    digest: str
    """For `Model.source_digest`, so that a new fit counts as an edit."""

    @property
    def is_reordered(self) -> bool:
        """Whether another tool has put the keys in an order of its own."""
        return list(self.content)[:3] != ["format", "kind", "version"]


def fitted_text(kind: str, version: int, content: Mapping[str, Plain]) -> str:
    head = {"format": _FORMAT, "kind": kind, "version": version}
    return orjson.dumps(head | dict(content), option=JSON_OPTIONS).decode() + "\n"


def refusal(path: Path, cause: str) -> SettingsError:
    return SettingsError([Problem(("fitted",), f"{path}: {cause}")])


def read_fitted(path: Path, kind: str, newest: int) -> FittedFile:
    """Open the fitted file of a kind that reads versions 1 to `newest`, or raise SettingsError."""
    try:
        raw = read_at_most(path, 256 * 2**20)
        content = orjson.loads(raw.decode(evident_encoding(raw) or "utf-8"))
    except OSError as error:
        raise refusal(path, f"cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise refusal(path, f"expected a file from streamd fit, but: {error}") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise refusal(path, "expected a file from streamd fit")
    if content.get("kind") != kind:
        raise refusal(path, f"was fitted for the kind {content.get('kind')}, and this is {kind}")
    if (version := content.get("version")) not in range(1, newest + 1):
        raise refusal(path, f"has version {version}, and this streamd reads up to {newest}")
    digest = hashlib.sha256(orjson.dumps(content, option=orjson.OPT_SORT_KEYS)).hexdigest()
    return FittedFile(path, int(content["version"]), content, digest)


def validated(file: FittedFile, shape: type[_Content]) -> _Content:
    """Return the content of a file in the shape that its kind declares, or raise SettingsError."""
    try:
        return shape.model_validate(file.content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise refusal(file.path, f"is damaged: {place}: {first['msg'].lower()}") from None
