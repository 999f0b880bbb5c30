"""Options that several commands share."""

import math
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter, validators

if TYPE_CHECKING:
    from estimators.formats.load import Source
    from experiments.results import Results

Count = Annotated[int, Parameter(validator=validators.Number(gte=1))]
Seed = Annotated[int, Parameter(validator=validators.Number(gte=0, lt=2**32))]
Switch = Annotated[bool, Parameter(negative="")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Reading:
    control: Path | None = None
    """The control file, when MODEL is a data file or you want another."""
    data: Path | None = None
    """The folder of tables for a model.toml, if not its own."""
    set: Annotated[tuple[str, ...], Parameter(negative="", consume_multiple=False)] = ()
    """NAME=VALUE: a fixed parameter's value, or an estimated one's start. May be repeated."""

    def read(self, path: Path) -> "Source":
        import dataclasses

        from estimators.formats.load import read_source

        source = read_source(path, control=self.control, data=self.data)
        return dataclasses.replace(source, model=source.model.with_values(assignments(self.set)))


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Output:
    out: Path = Path("shoal-results")
    """The folder for the results."""
    report: bool = True
    """Write report.html."""
    overwrite: Switch = False
    """Replace results of other work that are already in the folder."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """Where to compute."""

    def begin(self) -> None:
        """Set JAX up for this process. Call it before any other work."""
        from experiments.devices import configure

        configure(self.device, _cache_folder())

    def finish(self, results: "Results") -> None:
        """Save results that were made in memory, and tell the user."""
        from experiments.store import claimed

        with claimed(self.out, self.overwrite):
            results.save(self.out, self.report)
        self.announce(results)

    def announce(self, results: "Results") -> None:
        for warning in results.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Wrote {self.out / 'report.html' if self.report else self.out}")


def assignments(settings: tuple[str, ...]) -> dict[str, float]:
    from operating_models.errors import InputError

    values = {}
    for setting in settings:
        name, _, text = setting.rpartition("=")
        try:
            values[name.strip()] = number = float(text)
        except ValueError:
            number = math.nan
        if not name or not math.isfinite(number):
            raise InputError(f"'{setting}' should be NAME=VALUE, with a number for the value")
    return values


def _cache_folder() -> Path | None:
    chosen = os.environ.get("SHOAL_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shoal"
