"""What every benchmark shares: the cores it may use, the stocks, and running a command."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
_HAKE = SHARED / "iscam" / "pacific-hake"
STOCKS: dict[str, dict[str, Path]] = {
    "logistic": {"path": _HAKE, "control": _HAKE / "logistic.ctl"},
    "bicubic": {"path": _HAKE, "control": _HAKE / "bicubic.ctl"},
    "herring": {"path": SHARED / "iscam" / "georgia-herring"},
    "aspm": {"path": ROOT / "examples" / "aspm"},
    "li": {"path": ROOT / "examples" / "li2021", "data": SHARED / "li2021"},
}
CORES = sorted(os.sched_getaffinity(0))


def keep_to(cores: int) -> None:
    """Call it before JAX starts its threads. Child processes keep to the same cores."""
    os.sched_setaffinity(0, CORES[-cores:])


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((x.partition(": ")[2] for x in lines if x.startswith("model name")), "")
    return f"{name or platform.machine()}, {len(CORES)} cores, Python {platform.python_version()}"


def arguments_of(stock: str) -> list[str]:
    files = dict(STOCKS[stock])
    return [str(files.pop("path")), *(f"--{option}={path}" for option, path in files.items())]


@dataclass(frozen=True)
class Finished:
    seconds: float
    peak_mb: float
    summary: dict[str, Any]


def shoal(words: Sequence[str], cache: Path | str) -> Finished:
    """Run a command into a new folder, from the start of its process to the end."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "experiments.cli", *words, "--out", out]
        started, said = time.perf_counter(), Path(out) / "said.txt"
        environment = os.environ | {"SHOAL_CACHE": str(cache)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or Python parses every library anew
        with said.open("w") as file:
            process = subprocess.Popen(command, env=environment, stdout=file, stderr=file)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise RuntimeError(f"shoal {' '.join(words)} failed: {said.read_text()}")
        summary = json.loads((Path(out) / "summary.json").read_text())
    return Finished(seconds, usage.ru_maxrss / 1024, summary)


def print_table(columns: dict[str, dict[str, Any]], rows: Iterable[str] | None = None) -> None:
    """A Markdown table with a column for each key."""
    names = list(rows or dict.fromkeys(name for column in columns.values() for name in column))
    print("\n| | " + " | ".join(columns) + " |\n|" + "---|" * (len(columns) + 1))
    for name in names:
        cells = (column.get(name, "") for column in columns.values())
        texts = (
            f"{x:,.0f}"
            if isinstance(x, float) and x >= 100
            else f"{x:.3g}"
            if isinstance(x, float)
            else str(x)
            for x in cells
        )
        print(f"| {name} | " + " | ".join(texts) + " |", flush=True)
