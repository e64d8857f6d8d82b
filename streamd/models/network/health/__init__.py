"""Proof of health: one steady state that keeps every promise, so that no alarm can be proved."""
