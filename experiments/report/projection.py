"""The report of a projection."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.projections import MATRIX_YEARS
from experiments.report import kobe, style
from experiments.report.page import Page, Plot, Section
from experiments.results import Results
from mse.future import overfished, overfishing

_BASES = {
    "fit": "The projection is from the fit, with recruits on the curve, so each risk is 0 or 1.",
    "posterior": "The projection is from {draws:,} posterior draws, with recruitment error.",
    "recruitment": "The stock has no data: its {draws:,} draws differ only in future recruitment.",
}
_RISKS = {"p_overfishing": "P(F > FMSY)", "p_overfished": "P(SSB < SSB at MSY)"}
_MOST_PANELS = 12


def page(results: Results) -> Page:
    summary, past = results.summary, _group(results, "past")
    last, drawn = summary["last_year"], summary["draws"] > 1
    ssb, f = past["ssb"].values[:, -1], past["f"].values[:, -1]
    ssb_msy, fmsy = past["ssb_msy"].values, past["fmsy"].values
    status = (
        f"In {last} spawning biomass was {np.median(kobe.ratio(ssb[:, None], ssb_msy)):.2f} times "
        f"that at MSY, and F was {np.median(f / fmsy):.2f} times FMSY."
    )
    if drawn:
        status += (
            f" The stock was overfished with probability {overfished(ssb, ssb_msy).mean():.0%}, "
            f"and overfishing had probability {overfishing(f, fmsy).mean():.0%}."
        )
    basis = summary.get("basis", "posterior" if drawn else "fit")
    findings = [status, _advice(results), _BASES[basis].format(**summary)]
    contours = " Contours hold 5%, 25%, 75% and 95% of the last year's draws." * drawn
    bands = " Bands hold the middle 50% and 90% of the draws." * drawn
    error = f"With {summary['draws']:,} independent draws, a probability's Monte Carlo error is "
    error += f"at most {0.5 / summary['draws'] ** 0.5:.3f}."
    sections = [
        Section(
            "Strategy matrix",
            error if drawn else "",
            [Plot(plot_risks(results), "Each option's risks, year by year.")] if drawn else [],
            [_matrix(results)],
        ),
        Section(
            "Stock status",
            plots=[Plot(plot_kobe(results), f"The median path up to {last}.{contours}")],
        ),
        Section(
            "Trajectories",
            plots=[
                Plot(plot_medians(results), "Medians. Dashed lines are the values at MSY."),
                *[Plot(plot_options(results), f"Spawning biomass by option.{bands}")] * drawn,
            ],
        ),
    ]
    return Page("Projection", findings, sections)


def _group(results: Results, name: str) -> xr.Dataset:
    return results.arrays.children[name].to_dataset()


def _names(results: Results) -> list[str]:
    future, last = _group(results, "future"), results.summary.get("last_catch")
    names = []
    for label, hold in zip(future["option"].values, future["hold"].values, strict=True):
        total = sum(map(float, label.split(":")))
        change = f" ({round(100 * (total / last - 1)):+d}%)" if hold == "catch" and last else ""
        names.append(f"{'Catch' if hold == 'catch' else 'F'} {label}{change}")
    return names


def _by_option(results: Results) -> dict[str, list[Any]]:
    rows, count = list(results.tables["strategy"]), results.summary["years"]
    return {name: rows[i * count : (i + 1) * count] for i, name in enumerate(_names(results))}


def _advice(results: Results) -> str:
    ends = {name: rows[-1] for name, rows in _by_option(results).items()}
    safe = {name: row for name, row in ends.items() if row["p_green"] >= 0.5}
    year = next(iter(ends.values()))["year"]
    goal = f"an even chance of neither overfishing nor an overfished stock in {year}"
    if not safe:
        return f"No option gives {goal}."
    best = max(safe, key=lambda name: safe[name]["catch"])
    return f"Of the options with at least {goal}, the one that catches most is {best}."


def _matrix(results: Results) -> list[dict[str, Any]]:
    count = results.summary["years"]
    shown = sorted({min(ahead, count) for ahead in MATRIX_YEARS} | {count})
    return [
        {"Option": name}
        | {
            f"{title} in {rows[ahead - 1]['year']}": f"{rows[ahead - 1][risk]:.2f}"
            for risk, title in _RISKS.items()
            for ahead in shown
        }
        for name, rows in _by_option(results).items()
    ]


def _legend(figure: Figure, ax: Axes) -> None:
    handles, names = ax.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=3, frameon=False, fontsize=9)


def plot_kobe(results: Results) -> Figure:
    figure, (ax,) = style.panels(height=4.6)
    past = _group(results, "past")
    ssb = kobe.ratio(past["ssb"].values, past["ssb_msy"].values)
    f = kobe.ratio(past["f"].values, past["fmsy"].values)
    kobe.frame(ax, *(np.append(np.median(x, 0), np.quantile(x[:, -1], 0.99)) for x in (ssb, f)))
    kobe.cloud(ax, ssb[:, -1], f[:, -1])
    kobe.track(ax, past["year"].values, np.median(ssb, axis=0), np.median(f, axis=0))
    return figure


def plot_risks(results: Results) -> Figure:
    figure, axes = style.panels(2, height=3.4)
    for ax, (risk, title) in zip(axes, _RISKS.items(), strict=True):
        for name, rows in _by_option(results).items():
            ax.plot([x["year"] for x in rows], [x[risk] for x in rows], ".-", label=name)
        ax.set(ylabel=title, ylim=(-0.02, 1.02))
        style.year_axis(ax)
    _legend(figure, axes[0])
    return figure


def plot_medians(results: Results) -> Figure:
    figure, axes = style.panels(3, columns=3, height=3.4)
    past, future = _group(results, "past"), _group(results, "future")
    years = np.append(past["year"].values[-1], future["year"].values)
    for ax, name, point in zip(
        axes, ("ssb", "f", "catch"), ("ssb_msy", "fmsy", "msy"), strict=True
    ):
        before = np.median(past[name].values, axis=0)
        ax.plot(past["year"].values, before, color=style.GREY)
        for option, path in zip(
            _names(results), np.median(future[name].values, axis=1), strict=True
        ):
            ax.plot(years, np.append(before[-1], path), label=option)
        ax.axhline(results.summary[point], color=style.GREY, linestyle="--", linewidth=0.8)
        ax.set(ylabel=style.label(name), ylim=(0, None))
        style.year_axis(ax)
        ax.locator_params(axis="x", nbins=4)
    _legend(figure, axes[0])
    return figure


def plot_options(results: Results) -> Figure:
    names, past = _names(results)[:_MOST_PANELS], _group(results, "past")
    figure, axes = style.panels(len(names), columns=3, height=2.6)
    future, before = _group(results, "future"), past["ssb"].values
    years = np.append(past["year"].values[-1], future["year"].values)
    for i, (ax, name) in enumerate(zip(axes, names, strict=True)):
        style.fan(ax, past["year"].values, before, style.GREY)
        style.fan(ax, years, np.hstack([before[:, -1:], future["ssb"][i].values]), style.colour(i))
        ax.axhline(np.median(future["ssb_msy"][i]), color=style.GREY, linestyle="--", linewidth=0.8)
        ax.set_title(name, fontsize=10)
        style.year_axis(ax)
        ax.locator_params(axis="x", nbins=4)
    top = max(ax.get_ylim()[1] for ax in axes)
    for i, ax in enumerate(axes):
        ax.set(ylim=(0, top), ylabel="" if i % 3 else style.label("ssb"))
    return figure
