"""The hardware: which devices there are, and how much work each takes at once."""

import os
from pathlib import Path

import jax

from operating_models.compiling import compiler, program_cache
from operating_models.errors import InputError

# A gradient is cheapest for each replicate at about this batch size, which fills a core's cache.
CPU_BATCH = 32
_CPU_BATCH_BYTES = 2**30
_LARGEST_DEVICE_BATCH = 8192


def cache_folder() -> Path | None:
    """Where compiled programs are kept. An empty SHOAL_CACHE keeps none."""
    chosen = os.environ.get("SHOAL_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shoal"


def configure(device: str, cache: Path | None) -> None:
    """Set JAX up, in a process that shoal owns."""
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    compiler.vectorise_short_loops()
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError("JAX finds no GPU. Install shoal-mse[cuda], or use --device cpu")
    program_cache.keep_in(cache)
    if (
        cache is not None
        and len(jax.devices()) > 1
        and not jax.config.values["jax_compilation_cache_dir"]
    ):
        jax.config.update("jax_compilation_cache_dir", str(cache / "jax"))


def fitting_batch_size(bytes_per_replicate: int, replicates: int) -> int:
    """A power of two. On a CPU it ignores the number of replicates, so that nothing recompiles."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        most = min(CPU_BATCH, _CPU_BATCH_BYTES // bytes_per_replicate)
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
        share = max(2 * replicates // len(devices), 256)
        most = min(_LARGEST_DEVICE_BATCH, memory // 2 // bytes_per_replicate, share)
    return 1 << max(most.bit_length() - 1, 0)
