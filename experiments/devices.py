"""Setting JAX up for a process that shoal owns."""

import contextlib
from pathlib import Path

import jax

from operating_models.errors import InputError


def configure(device: str, cache: Path | None) -> None:
    if cache is not None and not jax.config.jax_compilation_cache_dir:
        with contextlib.suppress(OSError):  # a read-only home costs time, not results
            cache.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif device == "gpu" and jax.default_backend() != "gpu":
        raise InputError("JAX finds no GPU. Install shoal-mse[cuda], or use --device cpu")
