"""The wrapper that labels results, and the versioned form in which they are saved."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd
from statsmodels.base import wrapper

from twopart.base import legacy, snapshot
from twopart.base.exceptions import DataError, FormatError
from twopart.base.report.table_packages import Tabled
from twopart.base.saving import files, values
from twopart.base.saving.container import Envelope
from twopart.base.saving.scalars import UnstorableError
from twopart.base.types import Array, File

# A saved file is a pickle that calls `restore` with this number and a payload. Renaming a field
# of a saved record, or changing its meaning, needs a new number and a migration in `_read`.
FORMAT_VERSION = 2


def restore(version: int, payload: bytes) -> ResultsWrapper:
    """Open saved results. Saved files refer to this function by name."""
    return ResultsWrapper(_read(version, payload).results({}))


def _read(version: int, payload: bytes) -> snapshot.Snapshot:
    if version > FORMAT_VERSION:
        raise FormatError(
            f"These results were saved in format {version}, and this release of twopart reads "
            f"formats up to {FORMAT_VERSION}. Upgrade twopart."
        )
    if version == 1:
        return snapshot.of_format1(legacy.read(payload))
    return snapshot.of_state(values.loads(version, payload))


def load(fname: File, *, names: Mapping[str, object] | None = None) -> Any:
    """Open results of any family that were written by ``results.save``.

    A file can hold functions that run when it is opened, so load only files from someone you trust.

    Parameters
    ----------
    fname : str, path or binary file
    names : dict, optional
        Objects of your own that the formulas use. New predictions need them if they held rows
        and `remove_data` left them out, or are functions saved under another version of Python.

    Raises
    ------
    FormatError
        If the file is damaged, holds something else, or comes from a later release.
    """
    with files.opened(fname) as file:
        envelope = Envelope.read(file)
    return ResultsWrapper(_read(envelope.version, envelope.payload).results(names or {}))


class ResultsWrapper(Tabled, wrapper.ResultsWrapper):
    """Attaches names and row labels to the arrays of any results class, as statsmodels does.

    The wrapped methods are looked up on the results when called, so overrides are respected.
    """

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    load = staticmethod(load)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame | Array:
        """Lower and upper limits of the 1 - `alpha` intervals, in columns 0 and 1."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def cov_params(self, *args: object, **kwargs: object) -> pd.DataFrame | Array:
        """The joint covariance of the parameters. Takes statsmodels' arguments."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov.copy(), "cov")

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file or path; with `remove_data`, without the rows.

        The rows are then discarded from these results too. If saving fails, both the results
        and a file that was at the path stay as they were.
        """
        saved = ResultsWrapper(copy.copy(self._results))
        if remove_data:
            saved.remove_data()
        files.write(fname, Envelope(*saved.__reduce__()[1]).parts())
        if remove_data:
            self.remove_data()

    def __reduce__(self) -> tuple[object, tuple[int, bytes]]:
        state = snapshot.state_of(self._results, self._fit)
        try:
            return restore, (FORMAT_VERSION, values.dumps(FORMAT_VERSION, state))
        except UnstorableError as error:
            raise DataError(
                f"The results cannot be saved, because in their {error}. Convert the model's "
                "factors and groups to numbers, text or dates, and fit again."
            ) from None

    def __repr__(self) -> str:
        return repr(self._results)
