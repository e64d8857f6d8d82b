"""`streamd init`: a first config, from a network file, recorded data or both."""
