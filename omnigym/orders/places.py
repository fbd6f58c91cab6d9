"""Matching the user's names to a log: its products, its online channel and its stores."""

import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from omnigym.arrays import Array, Ints
from omnigym.errors import OmnigymError
from omnigym.orders.reading.labels import BLANK, Labels, fold, tidy
from omnigym.orders.reading.log import Log
from omnigym.orders.remarks import listed


def as_names(given: Any, known: Callable[[str], bool]) -> list[str]:
    """One name or several. Commas separate names, unless the log has the name with its commas."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names: dict[str, str] = {}
    for value in map(str, given if several else [] if given is None else [given]):
        for name in [value] if known(value) else filter(str.strip, value.split(",")):
            names.setdefault(fold(name), tidy(name))
    return list(names.values())


def _unknown(flag: str, name: str, columns: list[Labels]) -> OmnigymError:
    spelling = {fold(value): value for labels in columns for value in labels.commonest()[:5000]}
    nearest = difflib.get_close_matches(fold(name), spelling, n=1)
    hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
    return OmnigymError(f"{flag}: no row has {name!r}.{hint} {_contents(columns)}")


def _contents(columns: list[Labels]) -> str:
    return " ".join(
        f"Column {labels.column!r} has {listed(labels.commonest(), 12) or 'nothing'}."
        for labels in columns
    )


def product_rows(log: Log, product: Any) -> tuple[list[str], Array]:
    """The chosen products, each a code or a name, and their rows. No choice means all rows."""
    names = as_names(product, lambda name: any(labels.has(name) for labels in log.products))
    rows = np.full(len(log.quantity), not names)
    for position, name in enumerate(names):
        if not log.products:
            raise OmnigymError(
                "--product: the log has no product column. Name it with --product-column."
            )
        labels = next((labels for labels in log.products if labels.has(name)), None)
        if labels is None:
            raise _unknown("--product", name, log.products)
        rows |= labels.among([name])
        names[position] = labels.names[labels.code_of[fold(name)]]
    return names, rows


@dataclass(frozen=True)
class Places:
    """Each row's place: the online channel, or else a store."""

    online_names: list[str]
    online: Array
    stores: Labels
    by_channel: Array  # rows without a location, whose channel stands in as their store
    columns: dict[str, str]

    def choose(self, stores: Any, *, strict: bool) -> list[str]:
        """The given stores, as the log spells them."""
        names = as_names(stores, self.stores.has)
        for name in names if strict else ():
            if fold(name) in map(fold, self.online_names):
                raise OmnigymError(
                    f"--stores: {name!r} is named by --online too. Drop it from one."
                )
            if not name or not self.stores.has(name):
                raise _unknown("--stores", name, [self.stores])
        code_of = self.stores.code_of
        return [self.stores.names[code_of[fold(n)]] if fold(n) in code_of else n for n in names]

    def numbers(self, stores: list[str]) -> Ints:
        """Each row's location in a scenario with these stores: 0 is online, and -1 is none."""
        number_of = {fold(name): number for number, name in enumerate(stores, 1)}
        numbers = np.array([number_of.get(key, -1) for key in self.stores.code_of])
        return np.where(self.online, 0, numbers[self.stores.codes])


def natural_order(name: str) -> list[Any]:
    """A sort key that puts "Store 2" before "Store 10"."""
    parts = re.split("([0-9]{1,30})", fold(name))
    return [(int(part), part) if at % 2 else part for at, part in enumerate(parts)]


def find_places(log: Log, online: Any, stores: Any, *, strict: bool) -> Places:
    """A row is online if its channel or its location is among ``online``.

    Unless ``strict``, it is enough that the log has one of those names.
    """
    columns = [*log.channels, *log.locations]
    names = as_names(online, lambda name: any(labels.has(name) for labels in columns))
    if not names:
        raise OmnigymError(f"--online: name the online channel. {_contents(columns)}")
    absent = [name for name in names if not any(labels.has(name) for labels in columns)]
    if absent and (strict or absent == names):
        raise _unknown("--online", absent[0], columns)
    wanted = as_names(stores, lambda name: any(labels.has(name) for labels in columns))
    channel = _likeliest(log.channels, names)
    location = _likeliest(log.locations, wanted, names)
    by_location = log.reading.location_column and not log.reading.channel_column
    if by_location and location and all(map(location.has, names)):
        channel = None
    used = [labels for labels in (location, channel) if labels]
    is_online = np.zeros(len(log.quantity), dtype=bool)
    for position, name in enumerate(names):
        holders = [labels for labels in used if labels.has(name)]
        holders = holders or [labels for labels in columns if labels.has(name)][:1]
        if name.isdigit() and len(holders) > 1:
            holders = [_coded_in(name, holders, log)]
        for labels in holders if name else ():
            is_online |= labels.among([name])
            names[position] = labels.names[labels.code_of[fold(name)]]
    merged, by_channel = _merge(used[0], used[-1])
    if "" in names:
        is_online |= used[0].codes == BLANK
    roles = {"location": location, "channel": channel}
    headers = {role: labels.column for role, labels in roles.items() if labels}
    return Places(names, is_online, merged, by_channel, headers)


def _likeliest(columns: list[Labels], *wanted: list[str]) -> Labels | None:
    def merit(labels: Labels) -> list[int]:
        return [*(sum(map(labels.has, names)) for names in wanted), len(labels.names) > 1]

    return max(columns, key=merit, default=None)


def _coded_in(name: str, holders: list[Labels], log: Log) -> Labels:
    """A number that is both a store's and a channel's means one of the two."""
    location, channel = holders
    same_rows = (location.among([name]) == channel.among([name])).all()
    if log.reading.channel_column is None and not same_rows:
        raise OmnigymError(
            f"--online: {name} stands both in {channel.column!r} and in {location.column!r}. Say "
            "which is meant, with --channel-column or with --location-column."
        )
    return channel


def _merge(location: Labels, channel: Labels) -> tuple[Labels, Array]:
    """The locations, with the channel wherever a row has none."""
    borrowed = (location.codes == BLANK) & (channel.codes != BLANK)
    code_of, names = dict(location.code_of), list(location.names)
    for key, name in zip(channel.code_of, channel.names, strict=True):
        if code_of.setdefault(key, len(names)) == len(names):
            names.append(name)
    channel_codes = np.array([code_of[key] for key in channel.code_of])[channel.codes]
    codes = np.where(borrowed, channel_codes, location.codes)
    return Labels(location.column, codes, names, code_of), borrowed
