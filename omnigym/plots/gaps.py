"""A benchmark's gaps: at the end of training, and on the way there."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from omnigym import baselines
from omnigym.plots.canvas import COLOURS, literal, new_figure
from omnigym.studies.benchmark.results import Cell, CurvePoint, policy_order, scenario_order

FLOOR = 1e-3  # percent: an exact score's tolerance, at which smaller gaps are drawn
_LEARNED_COLOURS = (*COLOURS[:6], COLOURS[7])
_BASELINE_MARKERS = "|sDv^<>xp"
_ACROSS = 3

Style = tuple[str, str]  # a colour and a marker


def styles(cells: Sequence[Cell]) -> dict[str, Style]:
    """Baselines differ by their marker, and the other policies by their colour."""
    markers = dict(zip(baselines.NAMES, cycle(_BASELINE_MARKERS), strict=False))
    others = cycle([(colour, marker) for marker in "o*P" for colour in _LEARNED_COLOURS])
    return {
        name: ("#777777", markers[name]) if name in markers else next(others)
        for name in policy_order(cells)
    }


def _percent(gaps: Sequence[float]) -> np.ndarray:
    return np.maximum(100 * np.asarray(gaps), FLOOR)


def _log_percent(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.set_minor_locator(NullLocator())
    axis.grid(True, color="#E4E4E4")


def _decades(low: float, high: float) -> tuple[float, float]:
    return 10 ** np.floor(np.log10(low)) / 1.3, 10 ** np.ceil(np.log10(high)) * 1.3


def _title(cells: Sequence[Cell]) -> str:
    return literal(cells[0].scenario) + " (to a bound)" * cells[0].is_bound


def gaps_figure(cells: Sequence[Cell]) -> Figure:
    """Each policy's median gap on each scenario, with a line over its seeds' range."""
    cells = [cell for cell in cells if cell.policy != "opt"] or cells
    scenarios, style = scenario_order(cells), styles(cells)
    figure = new_figure(9.0, max(1.1 + 0.45 * len(scenarios), 0.6 + 0.22 * len(style), 2.4))
    axes = figure.subplots()
    shifts = np.linspace(-0.38, 0.38, len(style) + 2)[1:-1]
    handles, drawn = [], [1.0]
    for shift, (policy, (colour, marker)) in zip(shifts, style.items(), strict=True):
        fill = "none" if policy in baselines.NAMES else colour
        for cell in cells:
            if cell.policy == policy and (spread := cell.spread("gap")):
                height, gaps = scenarios.index(cell.scenario) + shift, _percent(spread)
                axes.plot(gaps[1:], [height, height], color=colour)
                axes.plot(gaps[0], height, marker, color=colour, mfc=fill, ms=5)
                drawn += gaps.tolist()
        handles.append(Line2D([], [], ls="", marker=marker, color=colour, mfc=fill))
    for row in range(0, len(scenarios), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#F4F4F4", zorder=0)
    titles = [_title([cell for cell in cells if cell.scenario == name]) for name in scenarios]
    axes.set(xscale="log", xlim=_decades(min(drawn), max(drawn)), ylim=(len(scenarios) - 0.5, -0.5))
    axes.set_yticks(range(len(scenarios)), titles)
    axes.set_xlabel(f"Gap: median and range over seeds (smaller ones are drawn at {FLOOR:g}%)")
    _log_percent(axes.xaxis)
    figure.legend(handles, map(literal, style), loc="outside right upper", frameon=False)
    return figure


def draw_curve(axes: Axes, curve: Sequence[CurvePoint], colour: str) -> list[float]:
    """One run's gap against its samples. Returns the heights drawn."""
    points = [(point.samples, point.gap) for point in curve if point.gap is not None]
    gaps = _percent([gap for _, gap in points])
    axes.plot([samples for samples, _ in points], gaps, ".-", color=colour, lw=1.1, alpha=0.85)
    return gaps.tolist()


def _draw_scenario(axes: Axes, cells: Sequence[Cell], style: dict[str, Style]) -> None:
    drawn = []
    for cell in cells:
        for run in cell.runs:
            final = [point.model_copy(update={"gap": run.gap}) for point in run.curve[-1:]]
            drawn += draw_curve(axes, [*run.curve[:-1], *final], style[cell.policy][0])
    rules = [
        (cell.typical.gap, cell.policy)
        for cell in cells
        if cell.policy in baselines.NAMES and cell.policy != "opt" and cell.typical.gap is not None
    ]
    if rules:
        gap, name = min(rules)
        drawn.append(_percent([gap])[0])
        axes.axhline(drawn[-1], color="#555555", ls="--", lw=1)
        where = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        axes.annotate(name, (0, drawn[-1]), (3, 3), fontsize="small", color="#555555", **where)  # type: ignore[arg-type]
    axes.set(xscale="log", yscale="log", xlabel="Samples", ylabel="Gap", title=_title(cells))
    axes.set_ylim(_decades(min(drawn, default=1), max(drawn, default=1)))
    low, high = axes.get_xlim()
    axes.set_xlim(10 ** np.floor(np.log10(low)) if high < 30 * low else low, high)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter("")
    _log_percent(axes.yaxis)


def curves_figure(cells: Sequence[Cell], style: dict[str, Style]) -> Figure | None:
    """A line for each training run, and the best baseline dashed. ``None`` if nothing trained."""
    trained = [cell for cell in cells if any(run.curve for run in cell.runs)]
    if not trained:
        return None
    scenarios, names = scenario_order(trained), policy_order(trained)
    across, down = min(len(scenarios), _ACROSS), -(-len(scenarios) // _ACROSS)
    figure = new_figure(max(6.0, 3.4 * across), 0.6 + 2.8 * down)
    for number, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(down, across, number)
        _draw_scenario(axes, [cell for cell in cells if cell.scenario == scenario], style)
    handles = [Line2D([], [], color=style[name][0]) for name in names]
    figure.legend(handles, map(literal, names), loc="outside lower center", ncols=4, frameon=False)
    return figure
