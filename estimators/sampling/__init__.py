"""Draws from a model's posterior, for one data set or a batch of them."""

from estimators.sampling.options import SamplerOptions
from estimators.sampling.posterior import Posterior, sample, sample_batch

__all__ = ["Posterior", "SamplerOptions", "sample", "sample_batch"]
