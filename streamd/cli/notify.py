"""`streamd notify`."""

from streamd.cli.arguments import ConfigPath
from streamd.core.errors import RunError, UserError
from streamd.core.text import counted, printable

_TEXT = "This is a test of streamd's notifications. Nothing is wrong."


def command(config: ConfigPath) -> None:
    """Send a test to every destination under `notify`. The daemon need not be running."""
    import asyncio

    from streamd.service.intake import wall_clock
    from streamd.service.notify.by_alertmanager import post_alerts, trial_alert
    from streamd.service.notify.by_apprise import send_letter
    from streamd.service.notify.notices import label_of
    from streamd.service.notify.wording import Letter, Wording
    from streamd.site import load_site

    settings = load_site(config).config
    if not settings.notify:
        raise UserError(f"{config}: there is no destination under notify")
    wording, failed = Wording.of(settings), 0
    letter = Letter(wording.title("test"), f"{_TEXT}\n{wording.address}/", is_good_news=True)
    for index, destination in enumerate(settings.notify):
        try:
            if destination.alertmanager:
                alert = trial_alert(_TEXT, destination.severity, wording, wall_clock())
                asyncio.run(post_alerts(destination.alertmanager, [alert]))
            else:
                asyncio.run(send_letter(destination, letter))
            result = "sent"
        except (UserError, RunError) as error:
            result, failed = str(error), failed + 1
        print(printable(f"{label_of(index, destination)}: {result}"))
    if failed:
        raise RunError(f"the test did not reach {counted(failed, 'destination')}")
