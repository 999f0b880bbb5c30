"""A rule and a metric of your own. tuning.toml uses both."""

import jax.numpy as jnp
from numpy.typing import ArrayLike

from mse import Outcome, Perception


def capped_ramp(stock: Perception, multiplier: float = 1.0, cap: float = 6000.0) -> ArrayLike:
    """A share of FMSY that falls away below the biomass at MSY, with a cap on the catch."""
    f = multiplier * stock.fmsy * jnp.minimum(stock.ssb / stock.ssb_msy, 1)
    return jnp.minimum(stock.catch_at(f), cap)


def p_poor_catch(outcome: Outcome) -> ArrayLike:
    """The share of years in which the catch is under half of MSY."""
    return outcome.catch < 0.5 * outcome.msy
