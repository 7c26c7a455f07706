"""Two-part models as release 0.1.0 pickled them. See `twopart.base.legacy`."""

from __future__ import annotations

from dataclasses import replace

from twopart.base.fit import Fit
from twopart.base.legacy import Fields
from twopart.base.saving.legacy.reader import Old
from twopart.demand.price import Price
from twopart.estimation.two_part import TwoPartProblem


def problem(model: Old, shared: Fields) -> TwoPartProblem:
    equations = {
        name: replace(equation, basis=basis)
        for (name, equation), basis in zip(
            shared["equations"].items(), model["_bases"], strict=True
        )
    }
    price = model["_price"]
    return TwoPartProblem(
        **{**shared, "equations": equations},
        link=model["link"],
        family=model["family"],
        retransform=model["retransform"],
        mean_amount=model["_mean_amount"],
        price=None if price is None else Price(price["column"], price["logged"]),
        market=model["_market"],
    )


def fit(results: Old, shared: Fields) -> Fit[TwoPartProblem]:
    kept = shared["kept"]
    if kept.figures is not None:
        parts = zip(
            ("llf_extensive", "llf_intensive", "dispersion"), results["_parts"], strict=True
        )
        figures = {**kept.figures, **dict(parts), "nobs_positive": results["nobs_positive"]}
        kept = replace(kept, figures=figures)
    return Fit(**{**shared, "kept": kept})
