"""`streamd backup`."""

from pathlib import Path
from typing import Annotated

import typer

from streamd.cli.arguments import ConfigPath
from streamd.cli.terminal import warn


def command(
    config: ConfigPath,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
) -> None:
    """Copy the state and the history. The daemon may be running."""
    from streamd.history.backup import back_up
    from streamd.site import load_site

    back_up(load_site(config, build=False).config.state_dir, folder, warn)
