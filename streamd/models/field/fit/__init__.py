"""The fit of a field: its constants, the offsets of its probes, and the error between them."""
