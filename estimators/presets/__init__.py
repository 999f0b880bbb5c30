"""The assessment programs as defaults for a model.toml."""

from estimators.presets.programs import PRESETS, Choices

__all__ = ["PRESETS", "Choices"]
