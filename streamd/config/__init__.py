"""YAML to frozen settings, with errors that name the file and line."""
