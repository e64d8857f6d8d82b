"""`streamd alarms`."""

import getpass
import json
import sys
from typing import Annotated, Any

import typer

from streamd.cli.arguments import ConfigPath
from streamd.core.errors import RunError, UserError
from streamd.core.text import printable

_NO_LIST = "the broker retains nothing, so only the status page has the list of alarms"


def _alarm_option(text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar="KIND/SUBJECT", help=f"{text} May be repeated.")


def command(
    config: ConfigPath,
    ack: Annotated[list[str] | None, _alarm_option("Acknowledge an alarm.")] = None,
    ack_all: Annotated[bool, typer.Option("--ack-all", help="Acknowledge every alarm.")] = False,
    shelve: Annotated[list[str] | None, _alarm_option("Silence an alarm for a time.")] = None,
    duration: Annotated[str, typer.Option("--for", help="How long to shelve, up to 7d.")] = "1h",
    unshelve: Annotated[list[str] | None, _alarm_option("End a shelving early.")] = None,
    accept: Annotated[list[str] | None, _alarm_option("Take what it sees as normal.")] = None,
    repaired: Annotated[list[str] | None, _alarm_option("Say that its cause is mended.")] = None,
    work: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Announce work on a model, a sensor or a pattern. May be repeated."
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="The work's start. Default: now.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="The work's end.")] = None,
    user: Annotated[str | None, typer.Option(help="Who acts. Default: the login name.")] = None,
    note: Annotated[str, typer.Option(help="Why, for the journal.")] = "",
    everything: Annotated[bool, typer.Option("--all", help="List normal alarms too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the list as JSON.")] = False,
) -> None:
    """List and act on the alarms of a running daemon, and announce work, through the broker."""
    import asyncio

    from streamd.service.client import Client
    from streamd.service.console import AlarmConsole
    from streamd.site import load_site

    if (start or until) and not work:
        raise UserError("--from and --until apply to --work")
    if work and not until:
        raise UserError("--work needs --until TIME")
    settings = load_site(config).config.mqtt
    actions = {"shelve": shelve, "unshelve": unshelve, "accept": accept, "repaired": repaired}
    signature = {"user": _login_name() if user is None else user, "note": note}

    async def talk() -> AlarmConsole:
        async with Client(settings).connected() as client:
            if not client.retains and (ack_all or not (ack or work or any(actions.values()))):
                raise RunError(_NO_LIST)
            console = AlarmConsole(client, settings.prefix)
            await console.read()
            acknowledge = console.unacknowledged() if ack_all else ack
            requests = [
                console.about(action, name) | ({"duration": duration} if action == "shelve" else {})
                for action, names in ({"acknowledge": acknowledge} | actions).items()
                for name in names or ()
            ]
            if work:
                requests.append({"action": "work", "subjects": work, "from": start, "until": until})
            await console.obey([each | signature for each in requests])
            if not client.retains:
                print(f"warning: {_NO_LIST}", file=sys.stderr)
            elif not console.online:
                warning = "the daemon is offline, so this list may be out of date"
                print(f"warning: {warning}", file=sys.stderr)
            return console

    console = asyncio.run(talk())
    alarms = console.listed(normal_too=everything)
    print(json.dumps(alarms, indent=2) if as_json else _table(alarms))


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container may run under a number that has no name.
        return ""


def _table(alarms: list[dict[str, Any]]) -> str:
    if not alarms:
        return "no alarms"
    rows: list[tuple[str, ...]] = [("ALARM", "STATE", "SEVERITY", "SINCE", "MESSAGE")] + [
        (f"{a['kind']}/{a['subject']}", a["state"], a["severity"], a["since"], a["message"])
        for a in alarms
    ]
    rows = [tuple(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
