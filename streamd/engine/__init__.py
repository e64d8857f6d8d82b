"""Samples and the time in, messages out. Nothing here reads a clock, socket or file."""
