"""Compiled programs on disk, found again without tracing their functions.

A program is stored under the hash of its traced form, as in JAX's own cache. But tracing a model
takes seconds, so there is also a shortcut to it, named by shoal's source code and the structure
of the arguments. A program that depends on anything else, such as a user's function, has none.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

LARGEST_CACHE = 2**31
_PACKAGES = ("operating_models", "estimators", "mse", "experiments")

folder: Path | None = None


class _Foreign(Exception):
    """Something that the source code does not determine."""


def keep_in(place: Path | None) -> None:
    """Keep this process's programs in a folder. Until this is called, none are kept."""
    global folder
    folder = place
    _source()  # now, while the files are still those that were imported


def compiled(
    function: Callable[..., Any], leaves: list[Any], settings: dict[str, Any], structure: Any
) -> tuple[Any, Any]:
    """`function` of these arrays as a program with flat results, and the results' tree.

    `structure` is whatever decides the function, apart from shoal's source.
    """
    shortcut = _shortcut((structure, list(settings.items())))
    if (found := _read(shortcut)) and (program := _load(found[0])):
        return program, jax.tree.structure(found[1])
    trees: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*leaves))
        trees.append(tree)
        return results

    # With unused arguments pruned, programs that read different ones would look alike.
    lowered = jax.jit(flat, keep_unused=True).lower(*leaves)
    if not _in_use():
        return lowered.compile(settings), trees[0]
    name = _name("program", lowered.as_text(), settings)
    if not (program := _load(name)):
        program = lowered.compile(settings)
        _write(name, serialize_executable.serialize(program))
    _write(shortcut, (name, trees[0].unflatten([0] * trees[0].num_leaves)))
    return program, trees[0]


def _in_use() -> bool:
    # A program is tied to its device, and one from JAX's own cache cannot be stored again.
    return (
        bool(folder)
        and len(jax.devices()) == 1
        and not jax.config.values["jax_compilation_cache_dir"]
    )


def _shortcut(structure: Any) -> str | None:
    try:
        return _name("shortcut", _source(), _describe(structure)) if _in_use() else None
    except _Foreign:
        return None


def _name(kind: str, *parts: Any) -> str:
    return f"{kind}-{hashlib.sha256(repr((_machine(), parts)).encode()).hexdigest()[:40]}"


def _load(name: str) -> Any:
    stored = _read(name)
    _link_linear_algebra()
    return stored and serialize_executable.deserialize_and_load(*stored)


@functools.cache
def _link_linear_algebra() -> None:
    """JAX links LAPACK when it first traces a use of it, which a shortcut never does."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def _read(name: str | None) -> Any:
    """What is stored under the name, or None if it is absent or damaged."""
    if folder is None or name is None:
        return None
    try:
        stored = (folder / name).read_bytes()
        (folder / name).touch()
    except OSError:
        return None
    return (
        pickle.loads(stored[32:]) if hashlib.sha256(stored[32:]).digest() == stored[:32] else None
    )


def _write(name: str | None, content: Any) -> None:
    """A cache that cannot be written costs time, not results. The longest unused files go first."""
    if folder is None or name is None:
        return
    with contextlib.suppress(OSError):
        stored = pickle.dumps(content)
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder, prefix="program-", delete=False) as file:
            file.write(hashlib.sha256(stored).digest() + stored)
        Path(file.name).replace(folder / name)
        size, kept = 0, [*folder.glob("program-*"), *folder.glob("shortcut-*")]
        for path in sorted(kept, key=lambda path: -path.stat().st_mtime):
            if (size := size + path.stat().st_size) > LARGEST_CACHE:
                path.unlink()


def _describe(thing: Any) -> Any:
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, tuple | list):
        return [_describe(item) for item in thing]
    if hasattr(thing, "node_data"):  # the structure of a tree
        return _describe((thing.node_data(), thing.children()))
    if type(thing).__module__.startswith("equinox") and not callable(thing):
        return type(thing).__name__  # Equinox's mark for a field that is not set
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return _describe((type(thing), list(vars(thing).items())))
    name = f"{getattr(thing, '__module__', '')}.{getattr(thing, '__qualname__', '<')}"
    if name.partition(".")[0] in (*_PACKAGES, "builtins") and "<" not in name:
        return name
    raise _Foreign


@functools.cache
def _source() -> str:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted((Path(__file__).parents[2] / package).rglob("*.py")):
            digest.update(path.read_bytes())
    libraries = [metadata.version(name) for name in ("equinox", "blackjax", "scipy", "numpy")]
    settings = sorted((name, x) for name, x in os.environ.items() if name.startswith("JAX_"))
    return f"{digest.hexdigest()} {libraries} {settings}"


@functools.cache
def _machine() -> tuple[Any, ...]:
    processor = platform.machine()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor += next((x for x in lines if x.startswith(("flags", "Features"))), "")
    device, versions = jax.devices()[0], [metadata.version(name) for name in ("jax", "jaxlib")]
    hardware = processor, device.device_kind, device.client.platform_version
    return versions, hardware, os.environ.get("XLA_FLAGS")
