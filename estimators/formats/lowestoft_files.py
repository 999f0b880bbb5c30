"""The Lowestoft (ICES VPA) files of a stock: finding them, and reading them row by row."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimators.formats.admb import Numbers, number
from estimators.formats.text import read_text
from operating_models.errors import InputError
from operating_models.limits import MAX_AGES, MAX_GEARS, MAX_YEARS

# How each file's name may end, after any prefix: SAM's names, then those of the VPA suite.
NAMES = {
    "cn": ("cn", "canum"),
    "cw": ("cw", "weca"),
    "sw": ("sw", "west"),
    "nm": ("nm", "natmor"),
    "mo": ("mo", "matprop"),
    "pf": ("pf", "fprop"),
    "pm": ("pm", "mprop"),
    "lf": ("lf",),
    "survey": ("survey", "surveys", "fleet", "tun"),
}
MISSING = ("na", "nan", "n/a", "#n/a")

Line = tuple[int, str]


def candidates(folder: Path, kind: str) -> dict[Path, str]:
    """The files that could be of this kind, each with its prefix."""
    pattern = re.compile(rf"(.*?)(?:{'|'.join(NAMES[kind])})\.(?:dat|txt)", re.IGNORECASE)
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        return {}
    matches = {x: pattern.fullmatch(x.name) for x in entries if not x.name.startswith(".")}
    return {path: match[1].lower() for path, match in matches.items() if match and path.is_file()}


def locate(folder: Path, kind: str, prefix: str | None = None) -> Path | None:
    """The file of this kind, with the given prefix if there is a choice."""
    found = candidates(folder, kind)
    paths = [path for path, own in found.items() if own == prefix] or list(found)
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths)
        raise InputError(f"any of {names} could be the {kind}.dat file: keep one", folder)
    return paths[0] if paths else None


@dataclass(frozen=True)
class Table:
    """Values by year and age. A missing one is NaN."""

    years: range
    ages: range
    cells: Numbers


@dataclass(frozen=True)
class SurveyTable(Table):
    """An index for each unit of effort. A biomass index has one column, and a negative age."""

    name: str
    timing: float


class Rows:
    """A file's lines that are not blank. What follows a line's wanted numbers is dropped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        numbered = enumerate(read_text(path).split("\n"), start=1)
        self.lines: list[Line] = [(n, text) for n, text in numbered if text.strip(" \t,;")]
        self.position = 0

    def numeric(self, position: int, count: int = 1) -> list[float]:
        """The line's first numbers, or none if it does not start with so many."""
        cells = _cells(self.lines[position][1])[:count] if position < len(self.lines) else []
        values = [_value(cell) for cell in cells]
        return [x for x in values if x is not None] if None not in values else []

    def skip_to_years(self, before: int) -> None:
        """Pass the title, which may be blank or take several lines, to `before` lines before the
        first range of years."""
        for position in range(before, min(len(self.lines), 12)):
            years = self.numeric(position, 2)
            if len(years) == 2 and 1000 <= years[0] <= years[1] <= 9999:
                self.position = position - before
                return
        self.position = 2

    def take(self, what: str) -> Line:
        if self.position >= len(self.lines):
            line = self.lines[-1][0] if self.lines else 1
            raise InputError(f"the file ends before {what}", self.path, line)
        self.position += 1
        return self.lines[self.position - 1]

    def read(self, what: str, count: int) -> Numbers:
        line, text = self.take(what)
        cells = _cells(text)[:count]
        values = [_value(cell) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            hint = ": write numbers with a decimal point and no commas" if "," in cell else ""
            raise InputError(f"'{cell[:40]}' is not a number, in {what}{hint}", self.path, line)
        if len(values) < count:
            raise InputError(f"{what} has {len(values)} of its {count} numbers", self.path, line)
        return Numbers(np.array(values), np.full(count, line), self.path, what)

    def span(self, what: str, lowest: int, highest: int, longest: int) -> range:
        ends = self.read(f"the first and last {what}", 2)
        first = ends[0].called(f"the first {what}").whole(lowest, highest)
        return range(
            first, 1 + ends[1].called(f"the last {what}").whole(first, first + longest - 1)
        )

    def block(self, what: str, years: range, count: int) -> Numbers:
        rows = [self.read(f"the {year} row of {what}", count) for year in years]
        values, lines = np.array([x.values for x in rows]), np.array([x.lines for x in rows])
        return Numbers(np.where(values < 0, np.nan, values), lines, self.path, what)

    def skip_spare(self, what: str, notes: list[str], count: int = 1) -> None:
        """Pass rows that come after the last year."""
        start = self.position
        while len(self.numeric(self.position, count)) == count:
            self.position += 1
        if self.position > start:
            notes.append(
                f"{self.path.name} has more rows than years in {what}: those from line "
                f"{self.lines[start][0]} are not used."
            )


def _cells(text: str) -> list[str]:
    """Commas part cells, unless something else does: there they could be decimal commas."""
    cells = [cell.strip(',"') for cell in re.split(r"[\s;]+", text.strip())]
    cells = [cell for cell in cells if cell]
    if len(cells) == 1 and not re.fullmatch(r"0,\d+", cells[0]):
        return [cell.strip('"') or "NA" for cell in cells[0].split(",")]
    return cells


def _value(cell: str) -> float | None:
    return math.nan if cell.lower() in MISSING else number(cell)


def read_table(path: Path, what: str, notes: list[str]) -> Table:
    rows = Rows(path)
    rows.skip_to_years(0)
    years = rows.span("year", 0, 9999, MAX_YEARS)
    ages = rows.span("age", 0, MAX_AGES, MAX_AGES)
    by_year, by_age = rows.read("the data-format code", 1)[0].choice(
        {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}
    )
    cells = rows.block(what, years if by_year else years[:1], len(ages) if by_age else 1)
    rows.skip_spare(what, notes)
    shape = (len(years), len(ages))
    values, lines = (np.broadcast_to(x, shape) for x in (cells.values, cells.lines))
    return Table(years, ages, Numbers(values, lines, path, what))


def read_surveys(path: Path, notes: list[str]) -> Iterator[SurveyTable]:
    """Every survey in the file, whatever its second line says of their number."""
    rows = Rows(path)
    rows.skip_to_years(1)
    for _ in range(MAX_GEARS):
        name = " ".join(rows.take("the name of a survey")[1].split()).strip(' #,;"')
        years = rows.span(f"year of {name}", 0, 9999, MAX_YEARS)
        timing = rows.read(f"the codes and timing of {name}", 4)[2:]
        if not (timing.values >= 0).any():
            notes.append(f"The timing of {name} is missing, and is taken as mid-year.")
            timing.values[:] = 0.5
        middle = float(timing.called(f"the timing of {name}").between(0, 1).mean())
        ends = rows.numeric(rows.position)
        if ends and ends[0] < 0:
            ages = range(-1, 0)
            rows.position += 1
        else:
            ages = rows.span(f"age of {name}", 0, MAX_AGES, MAX_AGES)
        table = rows.block(name, years, 1 + len(ages))
        effort = table.values[:, :1]
        index = table.values[:, 1:] / np.where(effort > 0, effort, np.nan)
        yield SurveyTable(years, ages, Numbers(index, table.lines[:, 1:], path, name), name, middle)
        rows.skip_spare(name, notes, 2)
        if not any(rows.numeric(i, 2) for i in range(rows.position + 1, len(rows.lines))):
            return  # what is left is a remark
    raise InputError(f"it has more than {MAX_GEARS} surveys", path)
