"""A request for a covariance, checked and resolved into its units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from twopart.base.data.limits import MOST_REPS
from twopart.base.data.sample import Groups, Sample, column_specs
from twopart.base.data.survey import Survey, read_stages
from twopart.base.exceptions import (
    DataError,
    InferenceWarning,
    SpecificationError,
    UnknownOptionError,
    check_choice,
    check_count,
    listing,
    warn,
)
from twopart.base.numerics.parallel import entropy
from twopart.base.types import Column, Columns, CovOptions
from twopart.base.vcov.sampling_units import Partition, design_df, of_stages

SANDWICHES = ("HC0", "HC1", "robust", "cluster", "jackknife", "survey")
COV_TYPES = ("nonrobust", "opg", *SANDWICHES, "bootstrap")
_RUNNING = ("n_jobs", "progress")
_OPTIONS = {
    "cluster": ("groups", "strata", "use_correction", "bread", "jackknife"),
    "jackknife": ("groups", "strata"),
    "bootstrap": ("groups", "strata", "reps", "seed", *_RUNNING),
    **dict.fromkeys(("HC0", "HC1", "robust"), ("bread",)),
}
_UNDER_STAGES = {"survey": (), "jackknife": (), "bootstrap": ("reps", "seed", *_RUNNING)}
_UNDER_REPLICATES = {"survey": _RUNNING}


@dataclass(frozen=True)
class Bootstrap:
    """How refits are run. `entropy` fixes a bootstrap's resamples; it is None if they are lost."""

    reps: int
    entropy: tuple[int, ...] | None
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class CovSpec:
    """A covariance type with its options resolved against a sample.

    `df` is the degrees of freedom of clustered derived estimates. `jackknife=None` lets the
    number of clusters decide. `chosen` is False if the type is only the model's default.
    `bootstrap` is set wherever standard errors come from refits, as with replicate weights.
    `surveyed` says that the units are a `SurveyDesign`'s, which nothing may replace.
    """

    cov_type: str
    partitions: tuple[Partition, ...]
    description: str
    df: int | None = None
    bread: str = "hessian"
    jackknife: bool | None = None
    bootstrap: Bootstrap | None = None
    chosen: bool = True
    surveyed: bool = False

    @property
    def uses_t(self) -> bool:
        """Whether the coefficient table has t on `df`, as the derived estimates do."""
        return self.surveyed or self.cov_type == "jackknife"

    @property
    def clusters(self) -> list[Groups]:
        """The one or two variables that are clustered on, which lead the `partitions`."""
        first_stages = [p for p in self.partitions if p.sign > 0 and p.stage == 1]
        return [p.groups for p in first_stages if p.groups is not None]

    @property
    def strata(self) -> Groups | None:
        """Each row's stratum."""
        first = self.partitions[0]
        if first.strata is None:
            return None
        labels, codes = np.unique(first.held(first.strata), return_inverse=True)
        return Groups(first.strata_name, first.to_rows(codes), labels.tolist())

    def _as(self, cov_type: str, bootstrap: Bootstrap | None) -> CovSpec:
        description = _describe(cov_type, self.partitions, bootstrap is not None)
        return replace(self, cov_type=cov_type, bootstrap=bootstrap, description=description)

    def as_sandwich(self) -> CovSpec:
        """The sandwich on the same units."""
        if self.cov_type in SANDWICHES and self.bootstrap is None:
            return self
        plain = "HC0" if self.df is None else "cluster"
        return self._as("survey" if self.surveyed else plain, None)

    def as_jackknife(self) -> CovSpec:
        """The jackknife on the same units."""
        return replace(self._as("jackknife", None), jackknife=True, bread="hessian")

    def as_bootstrap(self, options: Bootstrap | None) -> CovSpec:
        """The bootstrap on the same units."""
        return self._as("bootstrap", options)

    def without_rows(self) -> CovSpec:
        return replace(self, partitions=())


def resolve(
    sample: Sample,
    n_params: int,
    cov_type: str | None,
    cov_kwds: CovOptions | None,
    *,
    default: str,
    default_groups: Groups | None = None,
) -> CovSpec:
    """Check a covariance request. `default` and `default_groups` are the model's own.

    The small-sample factor is n / (n - n_params) for "HC1", n / (n - 1) for "robust", and G / (G -
    1) for G clusters. Those have G - 1 degrees of freedom, or G less the number of strata.
    """
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise SpecificationError("cov_kwds must be a dict, such as {'groups': 'state'}.")
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    options = cast(CovOptions, given)
    chosen = cov_type is not None or "groups" in options or "strata" in options
    if cov_type is None:
        cov_type = "robust" if default == "nonrobust" and sample.weighted else default
        if sample.survey is not None:
            cov_type = "survey"
        elif chosen or default_groups is not None:
            cov_type = "cluster"
    spellings = {name.lower(): name for name in COV_TYPES}
    cov_type = spellings.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, COV_TYPES)
    if sample.survey is not None:
        return _surveyed(sample.survey, cov_type, options)
    if cov_type == "survey":
        raise SpecificationError("cov_type='survey' needs a model with survey=SurveyDesign(...).")
    allowed = _OPTIONS.get(cov_type, ())
    if unknown := [key for key in options if key not in allowed]:
        raise UnknownOptionError(
            f"cov_type={cov_type!r} does not use {listing(unknown)}. It takes "
            f"{listing(allowed, 9) or 'no options'}; for clusters pass cov_type='cluster'."
        )
    bread = options.get("bread", "hessian")
    check_choice("bread", bread, ("hessian", "opg"))
    correct = bool(options.get("use_correction", True))
    groups = options.get("groups", default_groups if "groups" in allowed else None)
    df = None
    if groups is None and (
        cov_type == "jackknife" or (cov_type == "cluster" and "strata" not in options)
    ):
        raise SpecificationError(
            f"cov_type={cov_type!r} needs the clusters. Pass cov_kwds={{'groups': 'column name'}}."
        )
    if groups is not None or "strata" in options:
        partitions, df = _clustered(sample, groups, options.get("strata"), correct)
        fallback = default_groups if "groups" not in options else None
        if fallback is not None and partitions[0].count > len(fallback):
            warn(
                f"The strata cut across {fallback.name!r}, so its {len(fallback):,} clusters "
                f"became {partitions[0].count:,} and the errors may be too small. Use strata that "
                "hold whole clusters.",
                InferenceWarning,
            )
    else:
        n = sample.nobs
        lost = {"HC1": n_params, "robust": 1}.get(cov_type, 0)
        partitions = (Partition(len(sample), factor=n / (n - lost), copies=sample.frequencies),)
    bootstrap = None
    description = _describe(cov_type, partitions)
    if cov_type == "bootstrap":
        if len(partitions) > 1:
            raise SpecificationError(
                "The bootstrap resamples one kind of cluster. Give one column, or use "
                "cov_type='cluster' for two-way errors."
            )
        bootstrap = _bootstrap(options)
    elif bread == "opg":
        description += ", with the outer product of the scores as bread"
    jackknife = options.get("jackknife", None if correct and bread == "hessian" else False)
    jackknife = cov_type == "jackknife" or jackknife
    return CovSpec(cov_type, partitions, description, df, bread, jackknife, bootstrap, chosen)


def _bootstrap(options: CovOptions) -> Bootstrap:
    reps = options.get("reps", 500)
    check_count("reps", reps, 2, MOST_REPS)
    seeds = entropy(options.get("seed"))
    return Bootstrap(reps, seeds, options.get("n_jobs"), options.get("progress"))


def _surveyed(survey: Survey, cov_type: str, options: CovOptions) -> CovSpec:
    """A covariance on the units of a survey's design."""
    replicates = survey.replicates
    allowed = _UNDER_STAGES if replicates is None else _UNDER_REPLICATES
    if cov_type not in allowed:
        held = "design" if replicates is None else "replicate weights"
        raise SpecificationError(
            f"cov_type={cov_type!r} would ignore the survey's {held}. Use "
            f"{listing(allowed)}, or build the model with weights= in place of survey=."
        )
    if unknown := [key for key in options if key not in allowed[cov_type]]:
        raise UnknownOptionError(
            f"Under survey=, cov_type={cov_type!r} does not use {listing(unknown)}. It takes "
            f"{listing(allowed[cov_type]) or 'no options'}; SurveyDesign names the PSUs and strata."
        )
    refits = None
    if replicates is None:
        partitions = of_stages(survey.stages, survey.lonely, True)
    else:
        count, rows = replicates.factors.shape
        partitions = (Partition(rows, replicates=replicates),)
        if replicates.factors.min() >= 0:  # no likelihood can take a negative weight
            refits = Bootstrap(count, (), options.get("n_jobs"), options.get("progress"))
    first = partitions[0]
    if cov_type == "jackknife" and first.groups is None:
        raise SpecificationError("cov_type='jackknife' leaves out PSUs. Name them with psu=.")
    if cov_type == "bootstrap":
        assert first.strata is not None
        alone = np.bincount(first.strata)[first.strata] == 1
        if len(partitions) > 1 or (survey.lonely in ("adjust", "average") and alone.any()):
            raise SpecificationError(
                "The bootstrap cannot follow a second stage, lonely='adjust' or lonely='average'. "
                "Use the default errors, or cov_type='jackknife'."
            )
        refits = _bootstrap(options)
    description = _describe(cov_type, partitions, refits is not None)
    df = survey.df or design_df(first)
    jackknife = cov_type == "jackknife"
    return CovSpec(cov_type, partitions, description, df, "hessian", jackknife, refits, True, True)


def _clustered(
    sample: Sample, groups: Columns | Groups, strata: Column | Groups, correct: bool
) -> tuple[tuple[Partition, ...], int]:
    specs = [] if groups is None else column_specs(groups)
    if len(specs) > 2 or (len(specs) == 2 and strata is not None):
        raise SpecificationError(
            "Clustering takes one or two columns, and strata go with one. Combine or drop the rest."
        )
    if strata is not None:
        partition = _stratified(sample, specs[0] if specs else None, strata, correct)
        return (partition,), design_df(partition)
    ways = [sample.groups(spec, "groups") for spec in specs]
    for way in ways:
        if len(way) < 2:
            raise DataError(
                f"Column {way.name!r} has only one cluster ({listing(way.labels)}), and clustered "
                "errors need at least two. Cluster on a finer column, or use cov_type='HC0'."
            )
    if len(ways) == 2:
        ways.append(ways[0].crossed(ways[1]))
    partitions = []
    for way, sign in zip(ways, (1, 1, -1), strict=False):
        partition = Partition(len(way), way, sign=sign)
        blocks = sample.blocks
        if blocks and sample.frequencies is not None and way.parents(blocks.codes) is not None:
            partition = replace(partition, copies=way.parents(sample.frequencies))
        count = partition.observed
        partitions.append(replace(partition, factor=count / (count - 1) if correct else 1.0))
    return tuple(partitions), min(partition.observed for partition in partitions[:2]) - 1


def _stratified(
    sample: Sample, groups: Column | Groups, strata: Column | Groups, correct: bool
) -> Partition:
    """Clusters within strata, counted in the whole frame."""
    column = sample.everywhere(strata, "strata")
    if sample.frequencies is not None:
        raise SpecificationError(
            f"The strata {column.name!r} declare a survey design, which freq_weights cannot have. "
            "If they are sampling weights, give them as weights=."
        )
    units = None if groups is None else sample.everywhere(groups, "groups")
    kept = np.bincount(sample.positions, minlength=len(column)) > 0
    (stage,) = read_stages([units], column, [], kept)
    stage = replace(stage, units=stage.units[np.cumsum(kept)[sample.positions] - 1])
    return of_stages([stage], "raise", correct)[0]


def _describe(cov_type: str, partitions: tuple[Partition, ...], refitted: bool = False) -> str:
    first = partitions[0]
    if (replicates := first.replicates) is not None:
        kind = "" if replicates.method is None else f"{replicates.method}, "
        centre = "the estimate" if replicates.mse else "their mean"
        text = f"from {len(replicates.factors):,} replicate weights ({kind}about {centre})"
        if refitted:
            return text
        why = ", since some are negative" if replicates.factors.min() < 0 else ""
        return f"{text}, applied to the linearised estimate without refits{why}"
    units = " and ".join(
        "row"
        if p.groups is None
        else f"{p.groups.name} ({p.observed if p.strata is None else p.size:,} clusters)"
        for p in partitions[:2]
        if p.stage == 1
    )
    if first.strata is not None and first.strata_name:
        units += f" within {len(np.unique(first.strata)):,} strata"
    if partitions[-1].stage == 2 and partitions[-1].groups is not None:
        units += f", and then by {partitions[-1].groups.name}"
    if not np.isin(first.share, (0, 1)).all():
        units += ", scaled for the finite population or lonely PSUs"
    return {
        "nonrobust": "conventional, which assumes that the model is right",
        "opg": "from the outer product of the scores, which assumes that the model is right",
        "cluster": f"clustered by {units}",
        "jackknife": f"clustered by {units}, by a one-step jackknife",
        "survey": f"design-based, linearised by {units}",
        "bootstrap": f"bootstrapped by {units}",
    }.get(cov_type, f"robust to heteroskedasticity ({cov_type})")
