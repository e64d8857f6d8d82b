"""Putting a finished file in its place, so that it is still there after a power cut."""

import os
from pathlib import Path


def put_in_place(draft: Path, path: Path) -> None:
    """The draft's own content must be on the disk already."""
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
