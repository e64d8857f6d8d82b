"""Findings to alarm states."""
