"""The assessment programs as defaults for a model.toml."""
