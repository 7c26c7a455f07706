"""A system of taxes on a good, and how a change of system moves its price."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from twopart.base.data.frames import as_numbers
from twopart.base.data.sample import Sample
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    check_choice,
    collected_warnings,
    describe_rows,
)
from twopart.base.types import Array, Column

Base = Literal["net", "retail"]
_RATES = ("specific", "ad_valorem", "vat")
_SHARES = "Rates are shares: 0.2 for 20%."


def _is_number(rate: Column) -> bool:
    return isinstance(rate, int | float | np.number)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tax:
    """The taxes on one unit of a good.

    The retail price is ``p = (n + specific + ad_valorem * B) * (1 + vat)``, where n is the price
    net of tax. Each rate is a number, or has a value for each row: the name of a column, a Series,
    an array or a function of the frame. A function sees the data as they are, so one that reads
    the price gets today's price, not the price after the reform. For a share of the new retail
    price, give ``ad_valorem`` with ``base="retail"``.

    Parameters
    ----------
    specific : float or column
        The excise per unit of the outcome, in the units of the price column.
    ad_valorem : float or column
        The excise as a share of B.
    vat : float or column
        The value-added or sales tax, as a share of the price with the excises.
    base : {"net", "retail"}
        Whether B is n or p.

    Examples
    --------
    >>> today = Tax(specific="state_excise", vat=0.2)
    >>> planned = Tax(specific=lambda d: d.state_excise + 0.5, ad_valorem=0.1, vat=0.2)
    """

    specific: float | Column = 0.0
    ad_valorem: float | Column = 0.0
    vat: float | Column = 0.0
    base: Base = "net"

    def __post_init__(self) -> None:
        check_choice("base", self.base, Base)
        for name in _RATES:
            rate = getattr(self, name)
            if rate is None or (_is_number(rate) and not 0 <= rate < np.inf):
                raise SpecificationError(
                    f"{name}={rate!r} must be a finite number, zero or more, or a column."
                )

    def __str__(self) -> str:
        def shown(rate: Column, share: bool) -> str:
            if not isinstance(rate, int | float | np.number):
                return f"by {rate!r}" if isinstance(rate, str) else "by row"
            return f"{100 * rate:g}%" if share else f"{rate:g}"

        words = {
            "specific": f"specific excise {shown(self.specific, False)}",
            "ad_valorem": f"ad valorem excise {shown(self.ad_valorem, True)} of the {self.base} "
            "price",
            "vat": f"VAT {shown(self.vat, True)}",
        }
        rates = {name: getattr(self, name) for name in _RATES}
        levied = [words[name] for name, r in rates.items() if not _is_number(r) or r != 0]
        return ", ".join(levied) or "no tax"


@dataclass(frozen=True)
class Schedule:
    """A `Tax` in each row of a sample, where the retail price is ``intercept + slope * net``.

    All arrays are (n,). `gross_up` is the derivative of the retail price in the specific tax, so
    intercept = specific * gross_up. With g = 1 + vat:

        base="net":     gross_up = g,  slope = (1 + ad_valorem) g
        base="retail":  gross_up = slope = g / (1 - ad_valorem g)
    """

    intercept: Array
    slope: Array
    vat_rate: Array
    gross_up: Array

    @classmethod
    def of(cls, tax: Tax, sample: Sample, role: str) -> Schedule:
        if not isinstance(tax, Tax):
            raise SpecificationError(
                f"{role} must be a Tax, such as Tax(specific=1.0, vat=0.2), not "
                f"{type(tax).__name__}."
            )
        specific, ad_valorem, vat = (_by_row(getattr(tax, name), name, sample) for name in _RATES)
        if (vat >= 1).any():
            raise DataError(
                f"The VAT {role} the reform is 100% or more in "
                f"{describe_rows(sample.index, vat >= 1)}. {_SHARES}",
                rows=sample.index[vat >= 1],
            )
        gross = 1 + vat
        if tax.base == "net":
            return cls(specific * gross, (1 + ad_valorem) * gross, vat, gross)
        left = 1 - ad_valorem * gross
        if (left <= 0).any():
            raise DataError(
                f"The ad valorem excise and VAT {role} the reform take the whole retail price in "
                f"{describe_rows(sample.index, left <= 0)}. {_SHARES} For a rate on the price "
                "before tax, give base='net'.",
                rows=sample.index[left <= 0],
            )
        return cls(specific * gross / left, gross / left, vat, gross / left)

    def retail(self, net: Array) -> Array:
        return self.intercept + self.slope * net

    def net(self, retail: Array) -> Array:
        return (retail - self.intercept) / self.slope

    def vat(self, retail: Array) -> Array:
        """The VAT in the price of a unit."""
        return retail * self.vat_rate / (1 + self.vat_rate)

    def excise(self, retail: Array) -> Array:
        """Both excises in the price of a unit: what neither the seller nor VAT takes."""
        markup = self.slope / (1 + self.vat_rate) - 1
        return self.intercept / (1 + self.vat_rate) + markup * self.net(retail)

    def exceeds(self, retail: Array) -> Array:
        """Whether the tax is larger than the price, by more than rounding."""
        return retail < self.intercept * (1 - 1e-12)


def _by_row(rate: Column, name: str, sample: Sample) -> Array:
    rate = sample.apply(rate) if callable(rate) else rate
    if _is_number(rate):
        values = np.full(len(sample), rate, dtype=float)
    else:
        values = as_numbers(sample.complete(rate, name), f"The {name} column")
    if (wrong := ~(values >= 0)).any():
        label = f"{name}={rate!r}" if isinstance(rate, str) else f"The {name} rate"
        raise DataError(
            f"{label} is negative or undefined in {describe_rows(sample.index, wrong)}. Rates must "
            "be zero or more; if those are codes for missing, fill in the rates.",
            rows=sample.index[wrong],
        )
    return values


def rates_differ(tax: Tax, sample: Sample, repriced: Sample) -> Array:
    """The rows in which a rate that is a function has another value in `repriced`, or none."""
    differ = np.zeros(len(sample), dtype=bool)
    for name in _RATES:
        if not callable(rate := getattr(tax, name)):
            continue
        today = _by_row(rate, name, sample)
        try:
            with collected_warnings(), np.errstate(all="ignore"):
                differ |= ~np.isclose(_by_row(rate, name, repriced), today, rtol=1e-9, atol=0)
        except Exception:  # the user's function may know only today's prices
            differ[:] = True
    return differ


@dataclass(frozen=True)
class PriceShift:
    """Each row's price today, and the `full` rise that would leave its net price as it is.

    The new prices are linear in the pass-through, and `full` is their derivative in it.
    """

    today: Array
    full: Array

    @classmethod
    def between(cls, before: Schedule, after: Schedule, today: Array) -> PriceShift:
        net = before.net(today)
        return cls(today, after.retail(net) - before.retail(net))

    def prices(self, passthrough: float) -> Array:
        return self.today + passthrough * self.full
