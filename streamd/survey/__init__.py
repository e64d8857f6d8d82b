"""What `streamd init` works out: a record goes in, and the text of a config comes out."""
