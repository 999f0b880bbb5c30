"""model.toml and its tables: the native way to describe a model."""
