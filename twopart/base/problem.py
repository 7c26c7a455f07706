"""`Problem`: everything that a fit is computed from, as one record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from twopart.base.data.sample import Census, Groups, Sample
from twopart.base.design.design import Design
from twopart.base.design.equation import Equation
from twopart.base.effects.prediction import Placement, on_new_rows
from twopart.base.effects.surface import Index, Surface
from twopart.base.estimation.likelihood import Indexes
from twopart.base.exceptions import (
    SpecificationError,
    listing,
)
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, Cached, CovOptions, CovType, Label, NewData, Params
from twopart.base.vcov.cluster_directions import cluster_subspaces, moved_by
from twopart.base.vcov.few_clusters import FewClusterTerms
from twopart.base.vcov.influence import Statistic
from twopart.base.vcov.options import CovSpec, resolve
from twopart.base.vcov.sandwich import ScoreEquations

P = TypeVar("P", bound="Problem")
K = TypeVar("K", bound=Hashable)
T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Cached, ABC):
    """The rows, the equations and the layout of the parameters.

    A family adds its options as fields, and defines the abstract methods. The parameters are each
    equation's coefficients, named ``equation.column``, and then the `scalars`. `labelled` is False
    if the user works with bare arrays. Once the rows are removed, `rows` only counts them.
    """

    default_cov_type: ClassVar[CovType] = "nonrobust"

    rows: Sample | Census
    outcome: str
    endog: Array
    equations: Mapping[str, Equation]
    scalars: tuple[str, ...] = ()
    labelled: bool = True
    formula: str | None = None

    # What a family defines

    @abstractmethod
    def loglikeobs(self, params: Array) -> Array:
        """Each row's weighted log-likelihood, (n,) for n rows."""

    @abstractmethod
    def solve(self, start: Array) -> Optimum:
        """A local search from `start`, without warnings, as for a replicate."""

    @abstractmethod
    def score_equations(
        self, extended: Array, at_bound: Array, jackknifed: Sequence[Groups] = ()
    ) -> ScoreEquations:
        """The estimating equations at their solution, given the parameters that are on a bound.

        With absorbed effects, their form depends on the clusters that are to be `jackknifed`.
        """

    @abstractmethod
    def surface(self, which: str) -> Surface:
        """The prediction `which` on the sample, or on no rows once they are removed."""

    def extend(self, params: Array) -> Array:
        """`params` followed by whatever is estimated after them, such as a smearing factor."""
        return params

    @property
    def unmixed(self) -> list[Label]:
        """The variables whose columns an equation's basis must not mix into the others."""
        return []

    @property
    def coefficient_slices(self) -> list[tuple[str, slice]]:
        """Each run of the extended parameters that multiplies an equation's matrix."""
        return list(self.slices.items())

    def default_groups(self) -> Groups | None:
        """The clusters of the default covariance, if the model has any."""
        return None

    def informative(self, equation: str) -> Array | None:
        """A mask of the rows that an equation is estimated from, unless it is all of them."""
        return None

    def absorbed_factors(self, equation: str) -> list[Groups]:
        """The factors whose effects an equation has beside its columns."""
        return []

    def unidentified_rows(self) -> Array | bool:
        """A mask of the rows whose mean needs an absorbed effect that has no estimate."""
        return False

    def where_defined(self, statistic: Statistic, extended: Array) -> Statistic:
        """The statistic without the rows whose prediction needs an unidentified absorbed effect."""
        return statistic

    def recall(self, extended: Array) -> None:
        """Take a fit's absorbed effects as known, so that they need not be estimated again."""

    @property
    def instruments(self) -> Array:
        """The positions of the instruments' first-stage coefficients among the parameters."""
        return np.arange(0)

    def net_instruments(self) -> Array:
        """The m instruments net of the controls, (n, m), orthonormal in the weights."""
        return np.empty((len(self.endog), 0))

    def surface_for_new_rows(self, which: str) -> Surface:
        """`surface`, without any refusal that concerns only the sample's rows."""
        return self.surface(which)

    def fits_exactly(self, extended: Array) -> bool:
        """Whether the predictions reproduce a continuous outcome, up to rounding."""
        return False

    def figures(self, params: Array) -> dict[str, float]:
        """Measures of fit, such as llf. They are kept when the rows are removed."""
        return {"llf": float(self.loglikeobs(params).sum())}

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        """Notes for the summary that need the rows. They are kept when the rows are removed."""
        return []

    # The rows

    @property
    def has_rows(self) -> bool:
        return isinstance(self.rows, Sample)

    @property
    def sample(self) -> Sample:
        if not isinstance(self.rows, Sample):
            raise self.rows.removed_error()
        return self.rows

    @property
    def census(self) -> Census:
        return self.rows.census() if isinstance(self.rows, Sample) else self.rows

    @property
    def weights(self) -> Array:
        return self.sample.weights

    @property
    def frame(self) -> pd.DataFrame:
        """The sample's columns, or an empty frame once the rows are removed."""
        return self.sample.frame if self.has_rows else pd.DataFrame()

    def total(self: P, task: Callable[[P], T]) -> T:
        """The sum of `task` over the partitions of the rows. In memory there is one.

        Numbers and arrays add, tuples and dicts add item by item, and lists are joined. A task
        may run in another process, so it must not refer to this problem.
        """
        return task(self)

    def sums_by(
        self: P, groups: Groups, columns: Callable[[P], Mapping[K, Matrix]]
    ) -> dict[K, Array]:
        """The weighted sums of some matrices in each group, over all the partitions."""
        named = columns(self).items()
        return {name: x.sums(self.weights, groups.codes, len(groups)) for name, x in named}

    def statistic(self: P, question: Callable[[P], Statistic]) -> Statistic:
        """What `question` builds, which it can build again for each partition of the rows."""
        return question(self)

    @property
    def holds_all_rows(self) -> bool:
        """False if the rows here are only a pilot sample of partitioned data."""
        return True

    def fit_class(self, usual: type[T]) -> type[T]:
        """The kind of `Fit` that it needs."""
        return usual

    def reweighted(self: P, draws: Array) -> P:
        """The problem in which each row counts `draws` times."""
        return replace(self, rows=self.sample.resampled(draws))

    def narrowed(self: P, equations: Mapping[str, Equation]) -> P:
        """The problem whose equations have only some of their columns."""
        return replace(self, equations=equations)

    def without_rows(self: P) -> P:
        """A family that holds rows in fields of its own extends this."""
        equations = {name: e.without_rows() for name, e in self.equations.items()}
        return replace(self, rows=self.census, endog=np.empty(0), equations=equations)

    # The parameters

    @property
    def designs(self) -> dict[str, Design]:
        return {name: equation.design for name, equation in self.equations.items()}

    def prefix(self, equation: str) -> str:
        """What stands before the names of an equation's coefficients."""
        return f"{equation}."

    @cached_property
    def names(self) -> list[str]:
        coefficients = [
            self.prefix(name) + c for name, design in self.designs.items() for c in design.names
        ]
        return [*coefficients, *self.scalars]

    @property
    def n_free(self) -> int:
        """How many of the parameters are estimated."""
        return len(self.names)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each equation's coefficients lie among the parameters."""
        columns = Indexes([equation.matrix for equation in self.equations.values()]).columns
        return dict(zip(self.equations, columns, strict=True))

    @cached_property
    def effect_slices(self) -> dict[str, slice]:
        """Where the absorbed effects of each equation lie among the extended parameters."""
        return {}

    @property
    def absorbed_count(self) -> int:
        """How many absorbed effects are estimated beside the named parameters."""
        return 0

    @property
    def omitted(self) -> list[str]:
        """The redundant columns, under the names that their coefficients would have had."""
        return [
            self.prefix(name) + c for name, design in self.designs.items() for c in design.omitted
        ]

    @property
    def design_notes(self) -> list[str]:
        """What the coefficient table does not show of the formulas."""
        notes = [
            f"The {name} equation includes {' + '.join(design.offsets)}, with coefficient 1."
            for name, design in self.designs.items()
            if design.offsets
        ]
        if omitted := self.omitted:
            more = f" and {len(omitted) - 12:,} more, which `omitted` lists" * (len(omitted) > 12)
            notes.append(
                f"Omitted as collinear: {', '.join(omitted[:12])}{more}. The coefficients of the "
                "columns that they repeat take up their effects."
            )
        return notes

    @property
    def held(self) -> Mapping[str, float]:
        """The parameters that the user has fixed, with their values."""
        return {}

    def position(self, scalar: str) -> int:
        return len(self.names) - len(self.scalars) + self.scalars.index(scalar)

    def index(self, name: str) -> Index:
        """An equation or a scalar, as the argument of a surface."""
        if name in self.scalars:
            return Index.scalar(self.position(name), len(self.endog))
        equation = self.equations[name]
        return Index(self.slices[name], equation.matrix, equation.design)

    def is_finite(self, params: Array) -> bool:
        """A family overrides this if a bound lies at infinity."""
        return bool(np.isfinite(params).all())

    def vector(self, params: Params, role: str = "params") -> Array:
        """A parameter vector from an array, or from a Series or dict that is matched by name."""
        if isinstance(params, Mapping) or (
            isinstance(params, pd.Series) and not pd.api.types.is_integer_dtype(params.index)
        ):
            if odd := sorted(set(self.names).symmetric_difference(params.keys()), key=str):
                raise SpecificationError(
                    f"{role} must name the model's parameters, but differs in {listing(odd)}."
                )
            params = [params[name] for name in self.names]
        vector = np.array([] if isinstance(params, str) else params, dtype=float)
        if vector.shape != (len(self.names),) or not self.is_finite(vector):
            raise SpecificationError(
                f"{role} must be {len(self.names)} finite numbers, for {listing(self.names)}."
            )
        return vector

    # Requests

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        """Check the covariance options. Call it before fitting, so that mistakes fail at once."""
        return resolve(
            self.sample,
            len(self.names) + (self.absorbed_count if cov_type == "HC1" else 0),
            cov_type,
            cov_kwds,
            default=self.default_cov_type,
            default_groups=self.default_groups(),
        )

    def few_cluster_terms(self, clusters: Groups, pairs: bool) -> FewClusterTerms:
        """The coefficients identified by only one of the `clusters`, or with `pairs` by two."""
        subspaces = []
        terms = []
        for name, equation in self.equations.items():
            x = equation.working.linear
            mask = self.informative(name)
            factors = self.absorbed_factors(name)
            in_equation = cluster_subspaces(x, clusters.codes, factors, mask=mask, pairs=pairs)
            place = np.zeros((len(self.names), x.width))
            place[self.slices[name]] = equation.transform
            placed = [subspace.mapped(place) for subspace in in_equation]
            subspaces += placed
            if placed:
                moved = moved_by(placed)[self.slices[name]]
                terms += [term for term, j in equation.design.terms.items() if moved[j].any()]
        named = [term for term in dict.fromkeys(terms) if term not in ("Intercept", "const")]
        return FewClusterTerms(clusters, subspaces, named or terms)

    def placement(self) -> Placement:
        """The row labels and positions for predictions on the sample itself."""
        return Placement(self.sample.index, np.ones(len(self.sample), bool), not self.labelled)

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        """The prediction `which` on the complete rows of `exog`, or else on the sample."""
        if exog is None:
            return self.surface(which), self.placement()
        return on_new_rows(self.surface_for_new_rows(which), exog)

    def predict(self, extended: Array, exog: NewData | None, which: str) -> pd.Series | Array:
        surface, where = self.surface_on(exog, which)
        return where.labelled(surface.values(extended))
