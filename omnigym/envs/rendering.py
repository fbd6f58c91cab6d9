"""A season's state as text and as pixels."""

import numpy as np
from PIL import Image, ImageDraw

from omnigym.arrays import Array
from omnigym.envs.seasons import Seasons

_BAR = 30
_WIDTH, _HEIGHT, _MARGIN = 480, 272, 16
_PAPER, _EMPTY, _INK = (255, 255, 255), (228, 228, 228), (60, 60, 60)
_WAREHOUSE, _STORE, _LEGAL = (230, 159, 0), (0, 114, 178), (0, 158, 115)


def _headline(seasons: Seasons, slot: int) -> str:
    pending = seasons.pending[slot]
    request = f"request: {seasons.table.streams[pending].name}" if pending >= 0 else "season over"
    time, profit = seasons.time[slot], seasons.profit[slot]
    return f"time {time:.3f} of {seasons.table.horizon:g}   profit {profit:.2f}   {request}"


def _can_serve(seasons: Seasons, slot: int) -> Array:
    """By location, whether it may serve the pending request."""
    legal = np.zeros(len(seasons.table.stock), dtype=bool)
    legal[: seasons.table.num_actions - 1] = seasons.masks[slot, 1:]
    return np.roll(legal, 1)


def as_text(seasons: Seasons, slot: int) -> str:
    """A headline, then one bar for each location."""
    table = seasons.table
    lines = [_headline(seasons, slot)]
    for place, legal in enumerate(_can_serve(seasons, slot)):
        units, full = seasons.stock[slot, place], table.stock[place]
        bar = ("#" * int(np.ceil(_BAR * units / max(full, 1)))).ljust(_BAR, ".")
        name = f"store {place}" if place else "warehouse"
        action = f"  <- action {place or len(table.stock)}" if legal else ""
        lines.append(f"{name:<10} {bar} {units}/{full}{action}")
    return "\n".join(lines) + "\n"


def as_pixels(seasons: Seasons, slot: int) -> Array:
    """The headline, a time bar, and a column for each location, underlined if it may serve."""
    table = seasons.table
    image = Image.new("RGB", (_WIDTH, _HEIGHT), _PAPER)
    draw = ImageDraw.Draw(image)
    inner = _WIDTH - 2 * _MARGIN
    draw.text((_MARGIN, 10), _headline(seasons, slot), fill=_INK)
    draw.rectangle((_MARGIN, 30, _MARGIN + inner, 36), fill=_EMPTY)
    passed = inner * seasons.time[slot] / table.horizon
    draw.rectangle((_MARGIN, 30, _MARGIN + passed, 36), fill=_INK)
    pitch, floor = inner / len(table.stock), _HEIGHT - 44
    unit = (floor - 52) / max(table.stock.max(), 1)
    for place, legal in enumerate(_can_serve(seasons, slot)):
        left, right = _MARGIN + pitch * (place + 0.12), _MARGIN + pitch * (place + 0.88)
        units = seasons.stock[slot, place]
        draw.rectangle((left, floor - unit * table.stock[place], right, floor), fill=_EMPTY)
        if units:
            colour = _STORE if place else _WAREHOUSE
            draw.rectangle((left, floor - unit * units, right, floor), fill=colour)
        if legal:
            draw.rectangle((left, floor + 4, right, floor + 8), fill=_LEGAL)
        if pitch > 80:
            name = f"store {place}" if place else "warehouse"
            draw.text((left, floor + 14), f"{name}: {units}", fill=_INK)
    return np.array(image)
