"""A running daemon's status page, with a page for each alarm and the journal."""
