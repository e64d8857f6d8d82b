"""Payloads, tables and time stamps to samples."""
