"""What a report is made of."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure

from experiments.output import Table


@dataclass
class Plot:
    figure: Figure
    caption: str


@dataclass
class Section:
    """Table columns are headed by their keys. Numbers are shown to three figures."""

    title: str
    text: str = ""
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


@dataclass
class Page:
    """`findings` are plain sentences, and open the report."""

    title: str
    findings: list[str]
    sections: list[Section]
