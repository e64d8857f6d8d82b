"""What `streamd fit` does: one `arx` model over recorded events."""
