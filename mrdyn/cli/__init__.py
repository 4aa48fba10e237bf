"""The commands. This is the only package that sees a config."""
