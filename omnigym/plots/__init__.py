"""Pictures of results, policies and fits. matplotlib loads when the first of them is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from omnigym.plots.fit import plot_fit
    from omnigym.plots.pictures import (
        plot_boundary,
        plot_curves,
        plot_gaps,
        plot_policy,
        plot_regret,
        write_report,
    )
    from omnigym.plots.safety_stock_map import plot_safety_stock
    from omnigym.plots.what_if_curves import plot_what_if

__all__ = [
    "plot_boundary",
    "plot_curves",
    "plot_fit",
    "plot_gaps",
    "plot_policy",
    "plot_regret",
    "plot_safety_stock",
    "plot_what_if",
    "write_report",
]

_HOMES = dict.fromkeys(__all__, "pictures") | {
    "plot_fit": "fit",
    "plot_safety_stock": "safety_stock_map",
    "plot_what_if": "what_if_curves",
}


def __getattr__(name: str) -> Any:
    if name == "fit":  # the released manual names omnigym.plots.fit.plot_fit
        return import_module(f"{__name__}.fit")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
