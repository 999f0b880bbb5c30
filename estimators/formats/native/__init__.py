"""model.toml and its tables: the native way to describe a model."""

from estimators.formats.native.changing import changed
from estimators.formats.native.files import MODEL_FILE, data_files, model_files, read_native

__all__ = ["MODEL_FILE", "changed", "data_files", "model_files", "read_native"]
