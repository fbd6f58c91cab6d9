"""Policy maps and regret heat maps: as bare pixels for the report, and as figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm, to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from omnigym.arrays import Floats
from omnigym.model.table import REJECT
from omnigym.plots.canvas import COLOURS, literal, new_figure
from omnigym.studies.benchmark.maps import PolicyMap, RegretPanel

HEAT = "magma_r"
_REJECT_COLOUR = "#BBBBBB"
_SOURCE_COLOURS = (COLOURS[0], COLOURS[4], COLOURS[2], COLOURS[3], COLOURS[1], COLOURS[6])
_WASH = 0.6  # how much white is mixed into an optimal action's colour
_ACROSS = 4


def _colours(panel: PolicyMap) -> dict[int, str]:
    """One for each action; in a large chain, a shade for the reward that the action earns."""
    if max(panel.sources) <= len(_SOURCE_COLOURS):
        return {REJECT: _REJECT_COLOUR} | {a: _SOURCE_COLOURS[a - 1] for a in panel.sources}
    low, high = min(panel.rewards.values()), max(panel.rewards.values())
    return {REJECT: _REJECT_COLOUR} | {
        action: to_hex(colormaps["viridis"]((high - reward) / (high - low or 1)))
        for action, reward in panel.rewards.items()
    }


def policy_key(panels: Sequence[PolicyMap]) -> list[tuple[str, str]]:
    """Each label of the maps' legend, with its colour."""
    key = {("reject", _REJECT_COLOUR): None}
    for panel in panels:
        colours = _colours(panel)
        labels = {action: f"serve from {name}" for action, name in panel.sources.items()}
        if max(panel.sources) > len(_SOURCE_COLOURS):
            ranked = sorted(panel.rewards, key=lambda action: -panel.rewards[action])
            ends = (ranked[0], ranked[len(ranked) // 2], ranked[-1])
            labels = {action: f"serve, earning {panel.rewards[action]:.3g}" for action in ends}
        key |= {(label, colours[action]): None for action, label in labels.items()}
    return list(key)


def policy_pixels(panel: PolicyMap) -> Floats:
    """RGB by stock and time: each action's colour, pale where the action is optimal."""
    palette = np.zeros((max(panel.sources) + 1, 3))
    for action, colour in _colours(panel).items():
        palette[action] = to_rgb(colour)
    actions = np.array(panel.actions)
    pixels = palette[actions]
    if panel.optimal is not None:
        right = actions == np.array(panel.optimal)
        pixels[right] += _WASH * (1 - pixels[right])
        pixels[~right & (actions == REJECT)] = 0.3
    return pixels


def shading_note(panels: Sequence[PolicyMap]) -> str:
    """What the shades mean, where there is an optimum to compare with."""
    if any(panel.optimal is None for panel in panels):
        return ""
    return "Pale: the action is optimal. Strong: it is not."


def _heat_scale(panels: Sequence[RegretPanel]) -> ScalarMappable:
    peak = max(max(map(max, panel.loss)) for panel in panels)
    return ScalarMappable(PowerNorm(0.5, 0, max(peak, 1e-7)), HEAT)


def regret_pixels(panels: Sequence[RegretPanel]) -> list[Floats]:
    """RGB by stock and time for each panel, on one square-root scale."""
    scale = _heat_scale(panels)
    return [np.asarray(scale.to_rgba(np.array(panel.loss)))[..., :3] for panel in panels]


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = new_figure(max(7.0, 3.2 * across + 0.8), 1.2 + 3.0 * down)
    figure.suptitle(literal(title), wrap=True)
    return figure, [figure.add_subplot(down, across, n + 1) for n in range(count)]


def _show(axes: Axes, pixels: Floats, horizon: float, low: int, high: int) -> None:
    extent = (0, horizon, low - 0.5, high + 0.5)
    axes.imshow(pixels, origin="lower", aspect="auto", interpolation="nearest", extent=extent)
    axes.set_xlabel("Time in the season")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def policy_figure(panels: Sequence[PolicyMap], label: str) -> Figure:
    """The policy maps of the run that is called ``label``."""
    figure, grid = _panels(len(panels), f"Decisions of {label}")
    for axes, panel in zip(grid, panels, strict=True):
        _show(axes, policy_pixels(panel), panel.horizon, panel.units[0], panel.units[-1])
        axes.set_ylabel("Units that could serve it")
        axes.set_title(f"Request: {literal(panel.request)}", fontsize="medium")
    handles = [Patch(color=colour, label=literal(text)) for text, colour in policy_key(panels)]
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=3 if len(panels) < 3 else 5,
        title=shading_note(panels),
        frameon=False,
    )
    return figure


def regret_figure(panels: Sequence[RegretPanel], label: str) -> Figure:
    """The regret heat maps of the run that is called ``label``."""
    total = sum(map(sum, panels[0].loss))
    figure, grid = _panels(len(panels), f"Regret of {label}: {total:.3g} in all")
    for axes, panel, pixels in zip(grid, panels, regret_pixels(panels), strict=True):
        _show(axes, pixels, panel.horizon, 0, panel.stock)
        axes.set_ylabel(f"Units at {literal(panel.location)}")
    figure.colorbar(_heat_scale(panels), ax=grid, label="Expected profit lost in a cell")
    return figure
