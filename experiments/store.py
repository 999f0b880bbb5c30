"""An output folder that one process owns at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from experiments.output import make_folder


@contextlib.contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    make_folder(folder)
    yield
