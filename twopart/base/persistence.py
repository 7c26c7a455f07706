"""The wrapper that labels results, and the versioned form in which they are saved."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from typing import Any, ClassVar

from statsmodels.base import wrapper
from statsmodels.iolib.smpickle import load_pickle

from twopart.base.exceptions import FormatError

# A saved file is a pickle that calls `restore` with this number and the pickled results. Renaming
# a class or an attribute that results hold needs a new number and a migration in `restore`.
FORMAT_VERSION = 1


def restore(version: int, payload: bytes) -> ResultsWrapper:
    """Open saved results. Saved files refer to this function by name."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"These results were saved in format {version}, and this release of twopart reads "
            f"formats up to {FORMAT_VERSION}. Upgrade twopart."
        )
    return ResultsWrapper(pickle.loads(payload))


def load(fname: Any, *, names: Mapping[str, Any] | None = None) -> Any:
    """Open results of any family that were written by ``results.save``.

    A pickle can run any code when it is opened, so load only files from someone you trust.

    Parameters
    ----------
    fname : str, path or binary file
    names : dict, optional
        Replacements for functions of your own that the formulas call. They are needed only for
        new predictions under another version of Python than the one that saved the file.
    """
    try:
        results = load_pickle(fname)
    except (pickle.UnpicklingError, EOFError) as error:
        raise FormatError(f"{fname} is damaged or was not written by save(): {error}") from None
    if not isinstance(results, ResultsWrapper):
        raise FormatError(f"{fname} holds a {type(results).__name__}, not twopart results.")
    for design in results.model._designs.values():
        for factor in design.factors.values():
            factor.namespace.update(
                {k: v for k, v in (names or {}).items() if k in factor.namespace}
            )
    return results


class ResultsWrapper(wrapper.ResultsWrapper):
    """Attaches names and row labels to the arrays of any results class, as statsmodels does.

    The wrapped methods are looked up on the results when called, so overrides are respected.
    """

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    load = staticmethod(load)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Lower and upper limits of the 1 - `alpha` intervals, in columns 0 and 1."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The joint covariance of the parameters. Takes statsmodels' arguments."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov.copy(), "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file or path; with `remove_data`, discard the rows first."""
        super().save(fname, remove_data=remove_data)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, pickle.dumps(self._results, protocol=4))

    def __repr__(self) -> str:
        return repr(self._results)
