"""Historian exports: from rows of text to timed readings of the config's sensors."""
