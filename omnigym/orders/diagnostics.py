"""Warnings on where a log departs from the model: Poisson requests for one unit each."""

import numpy as np
from scipy.special import chdtrc

from omnigym.orders.counted_orders import Orders
from omnigym.orders.period import Period
from omnigym.orders.rates import Rates
from omnigym.orders.reading.stamps import DAY
from omnigym.orders.remarks import counted, listed

_FEW_ORDERS = 30
_NOTABLE_DISPERSION = 1.5
_SIGNIFICANCE = 0.001


def check_fit(orders: Orders, rates: Rates) -> list[str]:
    """What the fitted scenario will get wrong."""
    return [*_bulk(orders), *_overdispersion(rates), *_few_sales(orders)]


def _bulk(orders: Orders) -> list[str]:
    sizes = orders.quantity.astype(float)
    inflation = (sizes**2).sum() / sizes.sum()
    if inflation < _NOTABLE_DISPERSION:
        return []
    advice = (
        " Such quantities may be no piece counts; --quantity-column none counts each row once."
        if np.median(sizes) >= 100
        else ""
    )
    return [
        f"Bulk orders: {sizes[sizes > 1].sum() / sizes.sum():.0%} of the units come in orders of "
        f"two or more, the largest of {sizes.max():,.0f}. The model takes units one at a time, so "
        f"real demand has {inflation:,.1f} times its variance.{advice}"
    ]


def _overdispersion(rates: Rates) -> list[str]:
    """Pearson's test of each channel's daily units against the fitted rates."""
    warnings, expected = [], rates.expected
    for channel, group in (("online", slice(0, 1)), ("store", slice(1, None))):
        seen, mean = rates.observed[group].sum(axis=0), expected[group].sum(axis=0)
        open_bins = mean > 1e-9
        freedom = open_bins.sum() - max(map(np.count_nonzero, rates.values[group]))
        if freedom < 2 or seen.sum() < _FEW_ORDERS:
            continue
        statistic = ((seen - mean)[open_bins] ** 2 / mean[open_bins]).sum()
        if (
            statistic / freedom >= _NOTABLE_DISPERSION
            and chdtrc(freedom, statistic) < _SIGNIFICANCE
        ):
            warnings.append(
                f"Overdispersion: {channel} sales vary {statistic / freedom:,.1f} times as much "
                "around the fitted rate as Poisson sales would, so the scenario understates the "
                "risk. Bulk orders, promotions, weekly patterns and closed days cause this."
            )
    return warnings


def _few_sales(orders: Orders) -> list[str]:
    number = orders.totals()
    few = [name for name, count in zip(orders.names, number, strict=True) if count < _FEW_ORDERS]
    warnings = []
    if number[0] == 0:
        warnings.append("No online sale is selected, so a policy has nothing to decide.")
    if few:
        warnings.append(
            f"Too few sales: under {_FEW_ORDERS} orders at {listed(few)}, so the rates there are "
            f"uncertain by {_FEW_ORDERS**-0.5:.0%} or more."
        )
    return warnings


def check_coverage(orders: Orders, seconds: np.ndarray) -> list[str]:
    """Warn of a period that reaches past the log, whose times are ``seconds``, or of a long gap."""
    period, logged = orders.period, Period.around(seconds[~np.isnan(seconds)])
    missing = period.days - period.days_shared_with(logged)
    if missing > max(1, period.days / 10):
        return [
            f"The log runs from {logged}, so {counted(missing, 'day')} of {period} count as days "
            "without demand. Check --start and --end."
        ]
    gaps = np.diff(orders.day)
    if len(gaps) >= 10 and gaps.max() > max(7, period.days / 2):
        before, after = period.start + orders.day[gaps.argmax() + np.arange(2)] * DAY
        return [
            f"Nothing is sold from {Period.around(np.array([before, after]))}, which is most of "
            "the season. If a date is wrong or the product was out of stock, pass --start or --end."
        ]
    return []
