"""The scenario: one product, one season, a warehouse and its stores."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import ValidationError, field_validator, model_validator

from omnigym.errors import ScenarioError
from omnigym.files import PathLike, write_text
from omnigym.model import presets, reading
from omnigym.model.demand import mean_rate, scale_rate
from omnigym.model.fields import Cost, Duration, Flag, Money, Rate, Section, Share, Stock
from omnigym.model.source import Source
from omnigym.model.streams import WAREHOUSE, Option, Stream

FORMAT_VERSION = 1
MAX_ARRIVALS = 1_000_000


class Backup(Section):
    """Home delivery from the warehouse, which a ``share`` of an empty store's walk-ins accept."""

    cost: Cost
    share: Share


class Pickup(Section):
    """Orders placed online for collection in one store."""

    rate: Rate
    margin: Money


class Location(Section):
    """A place with stock and customers of its own.

    In the paper: ``stock`` S, ``rate`` λ, ``margin`` p, ``leftover_cost`` h.
    """

    stock: Stock
    rate: Rate
    margin: Money
    leftover_cost: Money


class Store(Location):
    """A store. An online order that it ships earns the online margin less ``handling_cost`` (k)."""

    handling_cost: Cost
    name: str | None = None
    backup: Backup | None = None
    pickup: Pickup | None = None


class Scenario(Section):
    """A frozen, validated season. Location 0 is the warehouse, and 1..N are the stores."""

    horizon: Duration = 1.0
    warehouse_first: Flag = True
    warehouse: Location
    stores: tuple[Store, ...]
    source: Source | None = None

    @field_validator("stores")
    @classmethod
    def _has_a_store(cls, stores: tuple[Store, ...]) -> tuple[Store, ...]:
        if not stores:
            raise ValueError("must hold at least one store; add a [[stores]] table")
        return stores

    @model_validator(mode="after")
    def _has_bounded_demand(self) -> Self:
        if (arrivals := self.expected_arrivals) > MAX_ARRIVALS:
            raise ValueError(
                f"rate times horizon adds up to {arrivals:.3g} arrivals a season, and the limit "
                f"is {MAX_ARRIVALS:,}; count demand and stock in packs"
            )
        return self

    @classmethod
    def load(cls, scenario: "ScenarioLike") -> Self:
        """Take a preset's name, a dict, a TOML or JSON path, or a ``Scenario``."""
        if isinstance(scenario, cls):
            return scenario
        if isinstance(scenario, Scenario):
            scenario = scenario.to_dict()
        if isinstance(scenario, Mapping):
            return cls._from_dict(scenario, "scenario")
        if isinstance(scenario, str) and scenario in presets.preset_names():
            if (cls, scenario) not in _PRESETS:
                _PRESETS[cls, scenario] = cls._from_dict(presets.preset(scenario), scenario)
            return _PRESETS[cls, scenario]
        if isinstance(scenario, str | os.PathLike):
            return cls._from_dict(reading.read_file(scenario), os.fspath(scenario))
        raise ScenarioError(
            "scenario: give a preset's name, a dict, a TOML or JSON path, or a Scenario; "
            f"got {type(scenario).__name__}."
        )

    @classmethod
    def _from_dict(cls, data: Mapping[str, Any], origin: str) -> Self:
        fields = dict(data)
        version = fields.pop("version", FORMAT_VERSION)
        if isinstance(version, bool) or version != FORMAT_VERSION:
            raise ScenarioError(
                f"{origin}: version: this omnigym reads version {FORMAT_VERSION}, not "
                f"{version!r}. Upgrade omnigym, or correct the number (it takes no quotes)."
            )
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise ScenarioError(f"{origin}: {reading.explain(error, cls)}") from None

    def to_dict(self) -> dict[str, Any]:
        """Plain data that ``load`` turns back into this scenario."""
        return self.model_dump(mode="json", exclude_none=True)

    def to_toml(self) -> str:
        """The text of a scenario file."""
        data = self.to_dict()
        stores = data.pop("stores")
        parts = [tomli_w.dumps({"version": FORMAT_VERSION, **data})]
        for store in stores:  # tomli_w would put short ones inline, which is harder to edit
            head, *rest = tomli_w.dumps({"stores": store}).splitlines(keepends=True)
            parts.append("".join([f"[{head.strip()}]\n", *rest]))
        return "\n".join(parts)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write JSON if the name ends in ``.json``, and otherwise TOML."""
        data = {"version": FORMAT_VERSION, **self.to_dict()}
        as_json = Path(path).suffix.lower() == ".json"
        text = json.dumps(data, indent=2) + "\n" if as_json else self.to_toml()
        write_text(path, text, overwrite=overwrite)

    @property
    def locations(self) -> tuple[Location, ...]:
        """The warehouse, then the stores."""
        return (self.warehouse, *self.stores)

    @property
    def expected_arrivals(self) -> float:
        """Online orders, walk-ins and pickup orders in a season, on average."""
        rates = [location.rate for location in self.locations]
        rates += [store.pickup.rate for store in self.stores if store.pickup]
        return sum(map(mean_rate, rates)) * self.horizon

    @property
    def stock(self) -> tuple[int, ...]:
        """The initial stock of the warehouse, then of each store."""
        return tuple(location.stock for location in self.locations)

    def with_stock(self, stock: Sequence[int]) -> Self:
        """The same scenario with another initial stock, the warehouse's first."""
        if len(stock) != len(self.locations):
            raise ScenarioError(
                f"stock: give {len(self.locations)} numbers, the warehouse's first; "
                f"got {len(stock)}."
            )
        data = self.to_dict()
        for location, units in zip([data["warehouse"], *data["stores"]], stock, strict=True):
            location["stock"] = units
        return self.load(data)

    def streams(self) -> list[Stream]:
        """The rows of the stream table, the online stream first. A subclass may add its own."""
        margin = self.warehouse.margin
        direct = Option(WAREHOUSE, margin, channel="warehouse")
        shipped = tuple(
            Option(number, margin, store.handling_cost, "ship_from_store")
            for number, store in enumerate(self.stores, 1)
        )
        first, offers = (direct, shipped) if self.warehouse_first else (None, (*shipped, direct))
        rows = [Stream("online", self.warehouse.rate, first, offers, "online")]
        for number, store in enumerate(self.stores, 1):
            shelf = Option(number, store.margin, channel="walk_in")
            share = store.backup.share if store.backup else 0.0
            rate = scale_rate(store.rate, 1 - share)
            rows.append(Stream(f"walk-in:{number}", rate, shelf, (), "walk_in"))
            if store.backup:
                delivery = Option(WAREHOUSE, store.margin, store.backup.cost, "backup")
                rate = scale_rate(store.rate, share)
                rows.append(Stream(f"backup:{number}", rate, shelf, (delivery,), "walk_in"))
            if store.pickup:
                counter = (Option(number, store.pickup.margin, channel="pickup"),)
                rows.append(Stream(f"pickup:{number}", store.pickup.rate, None, counter, "pickup"))
        return rows


ScenarioLike = Scenario | Mapping[str, Any] | PathLike

_PRESETS: dict[tuple[type, str], Any] = {}
