"""From a config file to a checked site, or to every error at once."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from streamd.config.document import Document, read_document
from streamd.config.model import ModelSettings, SteppedSettings
from streamd.config.sensor import SensorSettings
from streamd.config.settings import Config
from streamd.config.source import is_wildcard_topic
from streamd.config.validation import validate
from streamd.config.values import LONGEST_NAME, Scope
from streamd.core.errors import KeyPath, Problem, RunError, SettingsError, UserError, suggest
from streamd.core.text import printable
from streamd.models import KINDS, build, settings_class
from streamd.models.base import Model, ModelContext
from streamd.models.watch import Watches
from streamd.models.workload import slow_settings

REINSTALL = "Install streamd into a new environment, so that pip picks versions that fit."
_MOST_MODELS = 10_000
_NAME = re.compile(rf"[^+#\x00-\x1f\x7f-\x9f]{{1,{LONGEST_NAME}}}")


class InvalidConfig(UserError):
    def __init__(self, text: str, problems: Iterable[Problem] = ()) -> None:
        super().__init__(text)
        self.problems = tuple(problems)


@dataclass(frozen=True)
class Site:
    """A valid config, with its stepped models built and not yet run."""

    path: Path
    config: Config
    models: Mapping[str, Model]
    warnings: tuple[str, ...]
    document: Document
    options: tuple[Any, ...]
    """It was loaded with these."""

    def with_data(self, data: dict[str, Any]) -> "Site":
        """Load other keys as if this one's file had them. Raises InvalidConfig."""
        return _Loader(self.path, replace(self.document, data=data), self.options[0]).load(
            *self.options[1:]
        )

    @cached_property
    def watches(self) -> Watches:
        return Watches(self.config, {n: each.sensitivities() for n, each in self.models.items()})


def load_site(
    path: Path,
    *,
    alarms_only: bool = False,
    plots: bool = False,
    unfitted: str | None = None,
    build: bool = True,
    bounds: bool | float | None = None,
) -> Site:
    """Read and check a config. Raises UserError with one line for each thing that is wrong.

    The model named by `unfitted` is about to be fitted, so its fitted file need not exist.
    Without `build` the site has no models, so a fitted file that is out of date does no harm.
    `bounds` overrides that key in the models that are built, and leaves the config as it is stated.
    """
    document = read_document(path)
    if not isinstance(document.data, dict):
        raise UserError(f"{path}:1: expected a config with the keys sensors and models")
    return _Loader(path, document, plots).load(alarms_only, unfitted, build, bounds)


class _Loader:
    def __init__(self, path: Path, document: Document, plots: bool) -> None:
        self._path, self._plots = path, plots
        self._document = document
        self._problems: list[Problem] = []
        self._warnings: list[Problem] = []
        self._top = dict(document.data)
        self._raw_sensors = self._take_section("sensors")
        self._raw_models = self._take_section("models")
        wildcards = (
            name
            for name, raw in self._raw_sensors.items()
            if isinstance(raw, dict) and is_wildcard_topic(str(raw.get("topic")))
        )
        folder = path.absolute().parent
        self._scope = Scope(folder, frozenset(self._raw_sensors), frozenset(wildcards))

    def load(
        self, alarms_only: bool, unfitted: str | None, builds: bool, bounds: bool | float | None
    ) -> Site:
        general, problems = validate(Config, self._top, self._scope)
        self._problems += problems
        general = general or Config()
        sensors = self._sensors()
        settings: dict[str, ModelSettings] = {}
        models: dict[str, Model] = {}
        for name, raw in self._raw_models.items():
            if name == unfitted and isinstance(raw, dict):
                raw = {key: value for key, value in raw.items() if key != "fitted"}
            if (section := self._model_settings(name, raw)) is None:
                continue
            settings[name] = section
            if isinstance(section, SteppedSettings) or not general.learn:
                # A signal's warnings are about limits, and those are yet to be learnt.
                self._warnings += _under(("models", name), section.warnings(sensors))
            if not builds:
                continue
            context = ModelContext(
                name, sensors, general.timezone, alarms_only, self._plots, bounds
            )
            if isinstance(section, SteppedSettings) and (model := self._build(section, context)):
                models[name] = model
        repeats = [(line, Problem(key, "given twice")) for key, line in self._document.repeats]
        if errors := self._describe(self._problems, repeats):
            raise InvalidConfig("\n".join(errors), self._problems)
        config = general.model_copy(update={"sensors": sensors, "models": settings})
        options = self._plots, alarms_only, unfitted, builds, bounds
        warnings = self._describe(self._warnings)
        return Site(self._path, config, models, warnings, self._document, options)

    def _take_section(self, key: str) -> dict[str, Any]:
        section = self._top.pop(key, None) or {}
        if not isinstance(section, dict):
            self._problems.append(Problem((key,), "expected names, each with its settings"))
            return {}
        if key == "models" and len(section) > _MOST_MODELS:
            self._problems.append(Problem((key,), f"expected at most {_MOST_MODELS:,} models"))
            return {}
        for name in section:
            if not _NAME.fullmatch(name) or (key == "models" and "/" in name):
                signs = "+, # or /" if key == "models" else "+ or #"
                expected = f"expected 1 to {LONGEST_NAME} characters, with no {signs}"
                message = f"a name goes into topics: {expected}"
                self._problems.append(Problem((key, name), message))
        return section

    def _sensors(self) -> dict[str, SensorSettings]:
        sensors = {}
        for name, raw in self._raw_sensors.items():
            sensor, problems = validate(SensorSettings, raw, self._scope)
            self._problems += _under(("sensors", name), problems)
            if sensor is not None:
                sensors[name] = sensor
        return sensors

    def _model_settings(self, name: str, raw: Any) -> ModelSettings | None:
        kind = raw.get("kind") if isinstance(raw, dict) else None
        if not isinstance(kind, str) or kind not in KINDS:
            given = f", got {kind!r}{suggest(str(kind), KINDS)}" if kind else ""
            message = f"expected one of {', '.join(KINDS)}{given}"
            self._problems.append(Problem(("models", name, "kind"), message))
            return None
        settings, problems = validate(settings_class(kind), raw, self._scope)
        self._problems += _under(("models", name), problems)
        return settings

    def _build(self, settings: SteppedSettings, context: ModelContext) -> Model | None:
        here = ("models", context.name)
        try:
            model = build(settings, context)
        except SettingsError as error:
            self._problems += _under(here, error.problems)
            return None
        except ImportError as error:
            raise RunError(
                f"{self._path}: {context.name} cannot be built: {error}. {REINSTALL}"
            ) from error
        except KeyError:
            if len(context.sensors) == len(self._raw_sensors):
                raise
            return None  # It asked for a sensor whose own errors are being reported.
        self._warnings += _under(here, [*model.warnings(), *slow_settings(settings, model)])
        return model

    def _describe(
        self, problems: Iterable[Problem], placed: Iterable[tuple[int, Problem]] = ()
    ) -> tuple[str, ...]:
        located = [*placed, *((self._document.locate(p.path), p) for p in problems)]
        return tuple(
            printable(f"{self._path}:{line}: {_dotted(problem.path)}: {problem.message}")
            for line, problem in sorted(located, key=lambda entry: entry[0])
        )


def _under(section: KeyPath, problems: Iterable[Problem]) -> list[Problem]:
    return [Problem((*section, *problem.path), problem.message) for problem in problems]


def _dotted(path: KeyPath) -> str:
    parts = (
        f"[{part}]" if isinstance(part, int) else f".{part[: LONGEST_NAME + 1]}" for part in path
    )
    return "".join(parts).removeprefix(".")
