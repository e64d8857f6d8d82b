"""What `streamd init` was asked, as each part of the config needs it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from streamd.config.settings import Config
from streamd.config.validation import validate
from streamd.config.values import Scope
from streamd.core.errors import SettingsError, UserError
from streamd.ingest.recording import Recording
from streamd.ingest.tag_table import TagTable
from streamd.models.fitted import Progress
from streamd.survey.heard import Heard


class Destination(Protocol):
    """Where the config and its fitted files will be."""

    config: Path

    def attach(self, suffix: str, text: str) -> str:
        """Add a file beside the config, and return its path as the config must give it."""

    def as_seen_from_config(self, path: Path) -> str: ...


@dataclass(frozen=True)
class InitRequest:
    recording: Recording
    general: dict[str, Any]
    """The top-level keys of the config, as they will be written."""
    destination: Destination
    progress: Progress
    notes: list[str] = field(default_factory=list)
    """What the user should be told besides the config."""
    heard: Heard | None = None
    """What a broker sent, if one was listened to."""
    tags: TagTable = field(default_factory=TagTable)


def checked_config(raw: dict[str, Any]) -> Config:
    scope = Scope(Path(), frozenset(raw.get("sensors", ())), frozenset())
    config, problems = validate(Config, raw, scope)
    if problems or config is None:
        raise UserError(f"--set {SettingsError(problems)}")
    return config
