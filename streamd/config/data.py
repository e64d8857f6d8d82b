"""The `data` section: how to read tables where the file itself does not settle it."""

from streamd.config.values import Settings


class DataSettings(Settings):
    pass
