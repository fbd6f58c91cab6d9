"""The kinds of value that a scenario holds, each with its check."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

MAX_STOCK = 1_000_000  # a float32 observation still tells every level apart
MAX_SLICES = 10_000
MAX_MAGNITUDE = 1e15


class Section(BaseModel):
    """A frozen table of a scenario that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"must be a number, without quotes; got {value!r:.60}")
    if value != value or abs(value) == math.inf:
        raise ValueError(f"must be a finite number; got {value}")
    if value < -MAX_MAGNITUDE or not value <= MAX_MAGNITUDE:
        raise ValueError(f"must be at most {MAX_MAGNITUDE:g} in size; use a larger unit")
    return float(value)


def _not_negative(value: float) -> float:
    if value < 0:
        raise ValueError(f"must be 0 or more; got {value:g}")
    return value


def _duration(value: float) -> float:
    if value < 1 / MAX_MAGNITUDE:
        raise ValueError(f"must be above 0 (at least {1 / MAX_MAGNITUDE:g}); got {value:g}")
    return value


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"must be a fraction from 0 to 1, such as 0.7; got {value:g}")
    return value


def _stock(value: Any) -> int:
    units = _number(value)
    if not units.is_integer() or not 0 <= units <= MAX_STOCK:
        raise ValueError(f"must be a whole number from 0 to {MAX_STOCK:,}; got {value}")
    return int(units)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"must be true or false, without quotes; got {value!r:.60}")
    return bool(value)


def _rates(values: Any, fewest: int) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple) or not fewest <= len(values) <= MAX_SLICES:
        raise ValueError(f"must be a list of {fewest} to {MAX_SLICES:,} rates")
    rates = []
    for position, value in enumerate(values):
        try:
            rates.append(_not_negative(_number(value)))
        except ValueError as error:
            raise ValueError(f"entry {position} {error}") from None
    return tuple(rates)


class LinearRate(Section):
    """A rate that runs in straight lines through equally spaced values, season start to end."""

    linear: Annotated[tuple[float, ...], BeforeValidator(lambda values: _rates(values, 2))]


RateValue = float | tuple[float, ...] | LinearRate


def parse_rate(value: Any) -> RateValue:
    """A number, a list (constant on equal slices) or ``{"linear": [...]}``, checked."""
    if isinstance(value, LinearRate):
        return value
    if isinstance(value, Mapping):
        if set(value) != {"linear"}:
            raise ValueError("as a table takes the one key 'linear', as in { linear = [2, 10] }")
        return LinearRate(linear=_rates(value["linear"], 2))
    if isinstance(value, list | tuple | np.ndarray):
        return _rates(value, 1)
    return _not_negative(_number(value))


Money = Annotated[float, BeforeValidator(_number)]
Cost = Annotated[Money, AfterValidator(_not_negative)]
Duration = Annotated[float, BeforeValidator(_number), AfterValidator(_duration)]
Share = Annotated[float, BeforeValidator(_number), AfterValidator(_share)]
Stock = Annotated[int, BeforeValidator(_stock)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Rate = Annotated[RateValue, BeforeValidator(parse_rate)]
