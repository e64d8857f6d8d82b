"""The `notify` section. Its URLs hold passwords and tokens, so no error quotes one."""

import re
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from streamd.config.alarms import Severity
from streamd.config.values import LocalPath, Settings, Text

_KEYS = "url, url_file or alertmanager"


def web_address(url: str) -> str:
    """Check an http or https address, and return it with no slash at its end."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or re.search(r"[?#\s]", url):
        raise ValueError("expected an address such as http://host:port, with no query")
    return url.rstrip("/")


class Destination(Settings):
    url: str | None = Field(default=None, repr=False)
    """An Apprise URL, such as mailtos://user:password@example.org."""
    url_file: LocalPath | None = None
    """A file that holds the Apprise URL. It is read for each notification."""
    alertmanager: Annotated[str, AfterValidator(web_address)] | None = Field(None, repr=False)
    """The address of an Alertmanager, such as http://127.0.0.1:9093."""
    severity: Severity = "low"
    """Alarms of this severity and above are sent."""
    name: Text | None = None
    """Its name in logs and metrics. What waits for a named destination outlasts a new URL."""

    @model_validator(mode="before")
    @classmethod
    def _no_stray_url(cls, raw: Any) -> Any:
        """The usual errors quote keys and values, so a URL in the wrong place is caught first."""
        if not isinstance(raw, dict) or not all(re.fullmatch(r"[a-z_]{1,20}", k) for k in raw):
            raise ValueError(f'expected {_KEYS} with its value in quotes, as in {{url: "..."}}')
        for key, value in raw.items():
            if key in ("url_file", "severity", "name") and "://" in str(value):
                raise ValueError(f"expected no URL in {key}")
        return raw

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if sum(map(bool, (self.url, self.url_file, self.alertmanager))) != 1:
            raise ValueError(f"expected exactly one of {_KEYS}")
        return self


def _listed(raw: Any) -> Any:
    return raw if isinstance(raw, list | tuple) else [raw]


def _distinct(destinations: tuple[Destination, ...]) -> tuple[Destination, ...]:
    names = {each.name or each.url or each.url_file or each.alertmanager for each in destinations}
    if len(names) < len(destinations):
        raise ValueError("two destinations are the same; remove one, or give each its own name")
    return destinations


Destinations = Annotated[
    tuple[Destination, ...], BeforeValidator(_listed), AfterValidator(_distinct)
]
