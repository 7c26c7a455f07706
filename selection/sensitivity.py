"""An estimate traced over values at which rho is held."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from selection import plots
from twopart.base.data.frames import suggestion
from twopart.base.exceptions import SpecificationError
from twopart.base.inference.estimates import Estimates, shares_of
from twopart.base.inference.functions import as_series
from twopart.base.inference.table import RowDraws
from twopart.base.results import Numbers
from twopart.base.types import Array, Axes

_MOST_VALUES = 200


def checked_grid(rho: ArrayLike | None) -> list[float]:
    """The values of rho, by default from -0.8 to 0.8."""
    rho = rho[: _MOST_VALUES + 1] if isinstance(rho, range) else rho  # a huge one is not listed
    try:
        grid = np.arange(-4, 5) / 5 if rho is None else np.atleast_1d(np.asarray(rho, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not 0 < len(grid) <= _MOST_VALUES or not (np.abs(grid) < 1).all():
        raise SpecificationError(
            f"rho must be a list of 1 to {_MOST_VALUES} numbers strictly between -1 and 1."
        )
    return list(dict.fromkeys(grid.tolist()))


def as_estimates(value: Numbers) -> Estimates:
    """What a user's statistic returned. Plain numbers have no standard errors."""
    if isinstance(value, Estimates):
        return value
    numbers = as_series(value)
    return Estimates(numbers.to_numpy(), np.full((len(numbers),) * 2, np.nan), numbers.index)


def _row_draws(part: Estimates, posterior: bool) -> Sequence[RowDraws | None]:
    if part.draws is None:
        return [None] * len(part)
    return [RowDraws(column, posterior) for column in part.draws.to_numpy().T]


class Sensitivity(Estimates):
    """An estimate at each of several values of rho, in rows such as ``change[rho=0.5]``.

    Each interval takes its rho as known. Estimates at different values have no joint covariance.
    The table's ``llf`` shows how well each value fits, if the errors are as the model assumes.

    Attributes
    ----------
    estimates : dict
        The statistic at each value of rho.
    """

    def __init__(
        self, estimates: Mapping[float, Estimates], llf: Sequence[float], posterior: bool
    ) -> None:
        self.estimates = dict(estimates)
        parts = list(estimates.values())
        sizes = [len(part) for part in parts]
        cov = linalg.block_diag(*(part.cov_params().to_numpy() for part in parts))
        owner = np.repeat(np.arange(len(parts)), sizes)
        dfs = [part.df for part in parts if part.df is not None]
        notes = [note for note in parts[0].notes if all(note in part.notes for part in parts)]
        super().__init__(
            np.concatenate([part.params for part in parts]),
            np.where(owner[:, None] == owner, cov, np.nan),
            [
                f"{name}[rho={rho:g}]"
                for rho, part in estimates.items()
                for name in part.params.index
            ],
            df=np.concatenate(dfs) if len(dfs) == len(parts) else None,
            title=f"{parts[0].title or 'Estimates'}, by rho",
            notes=["Each interval takes its rho as known.", *notes],
            extra=pd.DataFrame(
                {"rho": np.repeat(list(estimates), sizes), "llf": np.repeat(llf, sizes)}
            ),
        )
        self.is_share = shares_of(parts)
        self._row_draws = [row for part in parts for row in _row_draws(part, posterior)]
        self._posterior = posterior and all(part.draws is not None for part in parts)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None, row: str | None = None) -> Axes:
        """Draw one `row` of the statistic, by default its first, against rho with its band."""
        names = next(iter(self.estimates.values())).params.index
        row = names[0] if row is None else row
        if row not in names:
            raise SpecificationError(f"The statistic has no row {row!r}.{suggestion(row, names)}")
        grid = sorted(self.estimates)
        parts = [self.estimates[rho] for rho in grid]
        values: Array = np.array([[p.params[row], *p.conf_int(alpha).loc[row]] for p in parts])
        return plots.sensitivity(np.array(grid), values, str(row), alpha, ax)
