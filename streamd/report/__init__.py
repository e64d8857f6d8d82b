"""What `streamd replay` writes besides its messages: a table of estimates and an HTML report."""
