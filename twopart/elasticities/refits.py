"""The fit that an elasticity method prescribes: the user's, or a cached refit of the same rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

from twopart.base.convergence import verified
from twopart.base.design.equation import Equation
from twopart.base.vcov.options import CovSpec
from twopart.demand.price import Form, Price
from twopart.estimation.fit import TwoPartFit, estimate, family_notes
from twopart.estimation.two_part import TWO, TwoPartProblem
from twopart.families.glm import GLM
from twopart.families.names import FamilyName


@dataclass(frozen=True)
class Prescription:
    """The form of the price, and the family; None leaves that to the fit."""

    price: Price
    form: Form
    family: FamilyName | None

    @classmethod
    def of(cls, method: str, problem: TwoPartProblem, price: Price) -> Prescription:
        fitted_family = problem.families[TWO]
        keeps = (
            isinstance(fitted_family, GLM) and fitted_family.is_consistent and not problem.automatic
        )
        family = problem.family if keeps else None
        if method in ("MBM", "PO"):
            family = "lognormal"
        return cls(price, "level" if method == "UPO" else "log", family)


def prescribed_fit(fit: TwoPartFit, wanted: Prescription, spec: CovSpec | None) -> TwoPartFit:
    """`fit` itself if it is as `wanted`, or else a refit under `spec` with notes on its family."""
    if wanted not in fit.related:
        fit.related[wanted] = _refit(fit, wanted)
    refit = cast(TwoPartFit | None, fit.related[wanted])
    if refit is None:
        return fit
    refit = refit.under(spec)
    fit.related[wanted] = refit = refit if spec is None else verified(refit)
    return refit


def _refit(fit: TwoPartFit, wanted: Prescription) -> TwoPartFit | None:
    if fit.origin is not None:  # a replicate takes the whole sample's family
        origin = cast(TwoPartFit, fit.origin)
        whole = origin.related.get(wanted) or prescribed_fit(origin, wanted, None)
        draws = fit.problem.sample.draws
        assert draws is not None
        return None if whole is origin else cast(TwoPartFit, whole).refit(draws)
    problem = _in_form(fit, wanted)
    family = fit.problem.family
    same = family == wanted.family or (wanted.family is None and fit.problem.automatic)
    if problem is fit.problem and same and problem.retransform != "heteroskedastic":
        return None
    refit = estimate(problem.with_family(wanted.family))
    # A lognormal fit may miss the mean by its smearing factor, which cancels in an elasticity.
    notes = [] if wanted.family == "lognormal" else family_notes(refit)
    return replace(refit, notes=tuple(note for note in notes if note not in fit.notes))


def _in_form(fit: TwoPartFit, wanted: Prescription) -> TwoPartProblem:
    """The problem with the price in the wanted form. Refits of one form share their matrices."""
    for key, other in fit.related.items():
        if isinstance(key, Prescription) and replace(key, family=wanted.family) == wanted:
            return cast(TwoPartFit, other or fit).problem
    problem = fit.problem
    old = problem.structural
    shared = {id(e.design): e for e in old.values()}
    new = {key: _with_price_form(e, problem, wanted) for key, e in shared.items()}
    if all(new[key] is e for key, e in shared.items()):
        return problem
    pairs = {name: (e, new[id(e.design)]) for name, e in old.items()}
    return problem.with_structural(
        {name: replace(e, design=to.design, matrix=to.matrix) for name, (e, to) in pairs.items()}
    )


def _with_price_form(equation: Equation, problem: TwoPartProblem, wanted: Prescription) -> Equation:
    frame = problem.sample.frame
    design = wanted.price.in_form(equation.design, wanted.form, frame)
    if design is equation.design:
        return equation
    priced = design.columns_of([wanted.price.column])
    matrix = equation.matrix.replaced(priced, design.rebuild(frame, [wanted.price.column]))
    return replace(equation, design=design, matrix=matrix)
