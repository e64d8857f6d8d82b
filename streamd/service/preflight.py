"""All that a start or a reload can refuse in a valid config. `streamd check` asks the same."""

from collections.abc import Callable

from streamd.core.errors import UserError, import_extra
from streamd.ingest.router import Router
from streamd.service.credentials import password, tls_context
from streamd.service.notify.by_apprise import service_of
from streamd.site import Site
from streamd.web.status.operators import read_operators


def check_runnable(site: Site) -> None:
    """Raise UserError with a line for each secret, certificate or extra that is not there."""
    config, problems = site.config, []
    checks: list[Callable[[], object]] = [
        lambda: password(config.mqtt),
        lambda: tls_context(config.mqtt),
        lambda: config.http.operators_file and read_operators(config.http.operators_file),
        lambda: Router(config),
        lambda: config.workers.dask and import_extra("distributed", "dask", "workers.dask"),
    ]
    for check in checks:
        try:
            check()
        except UserError as error:
            problems.append(f"{site.path}: {error}")
    for index, destination in enumerate(config.notify):
        try:
            if not destination.alertmanager:
                service_of(destination)
        except UserError as error:
            problems.append(f"{site.path}: notify[{index}]: {error}")
    if problems:
        raise UserError("\n".join(problems))
