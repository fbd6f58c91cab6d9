"""The rows of the stream table: who arrives, and how they can be served."""

from dataclasses import dataclass

from omnigym.model.fields import RateValue

WAREHOUSE = 0


@dataclass(frozen=True)
class Option:
    """One way to serve an arrival: a unit from ``location`` (0 is the warehouse).

    It earns ``margin - cost``, and ``info`` counts it under ``sold_<channel>``.
    """

    location: int
    margin: float
    cost: float = 0.0
    channel: str = "other"


@dataclass(frozen=True)
class Stream:
    """A Poisson stream of arrivals, each for one unit.

    ``first`` is taken at once while its location has stock. Otherwise the policy chooses among
    the ``offers`` that have stock, or rejects. ``info`` counts the unserved under ``lost_<kind>``.
    """

    name: str
    rate: RateValue
    first: Option | None = None
    offers: tuple[Option, ...] = ()
    kind: str = "other"
