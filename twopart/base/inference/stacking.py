"""`stack`: estimates of one fit or of several, with their joint covariance."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import get_args

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from twopart.base.exceptions import SpecificationError, collected_warnings, listing
from twopart.base.inference.estimates import (
    Estimable,
    Estimates,
    estimates_of,
    shares_of,
    side_by_side,
)
from twopart.base.inference.lineage import Kind, Lineage, Source, alignment, merged
from twopart.base.inference.multiple_imputation import Pooled
from twopart.base.inference.stacking_units import (
    Matches,
    UnjoinableError,
    distinct_rows,
    is_replicated,
    same_replicates,
    shared_units,
)
from twopart.base.numerics.linalg import gram
from twopart.base.types import Array, Label

Links = Mapping[tuple[Source, Source], Sequence[Matches]]  # empty for independent sources
_INDEPENDENT = "If they come from independent samples, pass independent=True."
_REPLICATES = [(np.s_[:], np.s_[:])]


def stack(
    estimates: Mapping[str, Estimable] | Mapping[Label, Estimable], *, independent: bool = False
) -> Estimates:
    """Join estimates, or the parameters of results, with their joint covariance.

    They may come from different models and from different or overlapping rows of one frame. Rows
    are matched by their labels and clusters by theirs; draws and replicates must be shared. Each
    block keeps the standard errors that it had alone.

    Parameters
    ----------
    estimates : dict
        Maps a name to Estimates or results. The rows are then called ``name.row``.
    independent : bool
        Take the blocks as independent without checking, as for separate surveys.

    Raises
    ------
    SpecificationError
        If two blocks share data in a way that gives no joint covariance.

    Examples
    --------
    >>> both = stack({"men": men.elasticity(), "women": women.elasticity()})
    >>> both.wald_test("men.total = women.total")
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise SpecificationError("stack takes a dict, such as {'men': a, 'women': b}.")
    blocks = {str(key): estimates_of(value, repr(key)) for key, value in estimates.items()}
    parts = list(blocks.values())
    if not independent and any(isinstance(part, Pooled) for part in parts):
        return _by_imputation(blocks)
    places = [replace(p, keys=(key, *p.keys)) for key, b in blocks.items() for p in b.places]
    names = pd.Index([place.label for place in places])
    if names.has_duplicates or len(blocks) < len(estimates):
        twice = listing(names[names.duplicated()] if names.has_duplicates else blocks)
        raise SpecificationError(f"Two rows would have one name ({twice}). Use other keys.")
    separate_cov = block_diag(*(part.cov_params() for part in parts))
    joint = _Joint(blocks, independent)
    cov = np.where(
        block_diag(*(np.ones((len(p),) * 2) for p in parts)) > 0, separate_cov, joint.cov
    )
    unknown = np.isnan(np.diag(separate_cov))
    cov[unknown] = cov[:, unknown] = np.nan
    df = np.concatenate([np.full(len(p), np.inf) if p.df is None else p.df for p in parts])
    titles = {part.title for part in parts}
    out = Estimates(
        np.concatenate([part.params for part in parts]),
        cov,
        names,
        df=None if np.isinf(df).all() else df,
        title=parts[0].title if len(titles) == 1 else "",
        notes=[*_notes(blocks, len(titles) > 1), *joint.notes],
    )
    out.places = places
    out.is_share = shares_of(parts)
    out.nobs = joint.nobs
    out.lineage = joint.lineage
    return side_by_side(out, parts, joint.draws)


def _notes(blocks: Mapping[str, Estimates], titled: bool) -> list[str]:
    """What all the blocks say, once; and the rest under the names of those that say it."""
    owners: dict[str, list[str]] = {}
    for key, block in blocks.items():
        for note in [*([f"{block.title}."] if titled and block.title else []), *block.notes]:
            owners.setdefault(note, []).append(key)
    return [
        note if len(keys) == len(blocks) else f"{'; '.join(keys)}: {note}"
        for note, keys in owners.items()
    ]


def _by_imputation(blocks: Mapping[str, Estimates]) -> Pooled:
    pooled = [block for block in blocks.values() if isinstance(block, Pooled)]
    if len(pooled) < len(blocks) or len({(len(p.imputations), p.df_given) for p in pooled}) > 1:
        raise SpecificationError(
            f"{listing(blocks)} are not all pooled alike. Stack the estimates of each imputation, "
            f"and pool the stacks. {_INDEPENDENT}"
        )
    each = zip(*(block.imputations for block in pooled), strict=True)
    stacks = [stack(dict(zip(blocks, parts, strict=True))) for parts in each]
    return Pooled(stacks, pooled[0].df_given)


class _Joint:
    """The covariances between blocks, and their joint draws if all have draws of one kind."""

    def __init__(self, blocks: Mapping[str, Estimates], independent: bool) -> None:
        sizes = [len(block) for block in blocks.values()]
        self.cov = np.zeros((sum(sizes),) * 2)
        self.draws: Array | None = None
        self.lineage: Lineage | None = None
        if independent:
            counts = [block.nobs for block in blocks.values()]
            self.nobs = None if None in counts else sum(filter(None, counts))
            self.notes = ["The blocks are taken as independent, as was asked."]
            return
        lineages = {key: _lineage(key, block) for key, block in blocks.items()}
        whole = merged(list(lineages.values()))
        links = _links(lineages, whole.sources)
        samples = {id(source.sample): source.sample for source in whole.sources}
        counts = [block.nobs for block in blocks.values()]
        same = len(samples) == 1 and len(set(counts)) == 1
        self.nobs = counts[0] if same else distinct_rows(list(samples.values()))
        apart = _apart(lineages, links)
        self.notes = _joint_notes(list(blocks), apart)
        owners = np.repeat(list(blocks), sizes)
        for kind in get_args(Kind):
            keys = [key for key, lineage in lineages.items() if lineage.kind == kind]
            if not keys:
                continue
            lineage = merged([lineages[key] for key in keys])
            with collected_warnings():  # they were given when the estimates were made
                draws = None if kind == "linear" else _draws(lineage, links)
                cov = _linear(lineage, links) if draws is None else pd.DataFrame(draws).cov()
            rows = np.flatnonzero(np.isin(owners, keys))
            self.cov[np.ix_(rows, rows)] = cov
            if len(keys) == len(blocks):
                self.draws = draws
                self.lineage = lineage
        for first, second in apart:
            self.cov[np.ix_(owners == first, owners == second)] = 0.0
            self.cov[np.ix_(owners == second, owners == first)] = 0.0
        inside = [np.ix_(owners == key, owners == key) for key in blocks]
        turn = block_diag(
            *(
                np.eye(len(block))
                if block.draws is None
                else alignment(self.cov[positions], block.cov_params().to_numpy())
                for positions, block in zip(inside, blocks.values(), strict=True)
            )
        )
        self.cov = turn.T @ np.nan_to_num(self.cov) @ turn


def _lineage(key: str, block: Estimates) -> Lineage:
    if block.lineage is None:
        raise SpecificationError(
            f"{key!r} cannot be stacked, because it does not know the rows behind it. That is so "
            "of estimates that were pickled, built by hand or stacked from unlike kinds, of "
            "results after remove_data() or on a Dask data frame, and of row-wise predictions (use "
            f"average=True). Compute it again from a fit with its data in memory. {_INDEPENDENT}"
        )
    return block.lineage


def _link(first: Source, second: Source) -> Sequence[Matches]:
    """The units or replicates through which two sources vary together."""
    if first.kind == second.kind and same_replicates(first, second):
        return _REPLICATES  # type: ignore[return-value]
    units = shared_units(first, second)
    drawn = [s.kind != "linear" or is_replicated(s) for s in (first, second)]
    if not units or not any(drawn):
        return units
    if "posterior" in (first.kind, second.kind):
        raise UnjoinableError(
            "they share rows, and a posterior is joined only with estimates from its own draws. "
            "Fit both by maximum likelihood."
        )
    raise UnjoinableError(
        "they share rows or clusters, but not their replicates. Bootstrap both in the same way, on "
        "the same units and with one seed, or use a sandwich covariance for both."
    )


def _links(lineages: Mapping[str, Lineage], sources: Sequence[Source]) -> Links:
    links = {}
    by_pair: dict[tuple[object, ...], Sequence[Matches]] = {}  # one search for each pair of fits
    for pair in itertools.combinations(sources, 2):
        fits = tuple((s.kind, id(s.sample), id(s.spec), s.chains[-1:].tobytes()) for s in pair)
        try:
            if fits not in by_pair:
                by_pair[fits] = _link(*pair)
            links[pair] = by_pair[fits]
        except UnjoinableError as error:
            a, b = (next(k for k, v in lineages.items() if s in v.sources) for s in pair)
            raise SpecificationError(
                f"{a!r} and {b!r} cannot be stacked: {error} {_INDEPENDENT}"
            ) from None
        links[pair[::-1]] = [(other, matched) for matched, other in links[pair]]
    return links


def _apart(lineages: Mapping[str, Lineage], links: Links) -> list[tuple[str, str]]:
    """The pairs of blocks that have nothing in common."""
    return [
        (first, second)
        for (first, a), (second, b) in itertools.combinations(lineages.items(), 2)
        if not any(s is t or links[s, t] for s in a.sources for t in b.sources)
    ]


def _joint_notes(keys: Sequence[str], apart: Sequence[tuple[str, str]]) -> list[str]:
    pairs = len(keys) * (len(keys) - 1) // 2
    joined = [
        "The blocks' joint covariance comes from the rows, clusters or draws that they share."
    ]
    if not apart:
        return joined if pairs else []
    if len(apart) == pairs:
        return ["The blocks share no row label or cluster, and so are independent."]
    return [
        *joined,
        "Independent, as they share none: " + "; ".join(map(" and ".join, apart)) + ".",
    ]


def _linear(lineage: Lineage, links: Links) -> Array:
    """The covariance of a linear function of sources, each of which keeps its own.

    The block for sources a and b is the sum of sign * D_a' D_b over the partitions, where the
    deviations D (units, estimates) are restricted to the units that both have.
    """
    sources = lineage.sources
    moves = {s: _aligned(s) for s in sources if any(links.get((s, t)) for t in sources)}
    cells = [[np.zeros((len(s), len(t))) for t in sources] for s in sources]
    for (i, s), (j, t) in itertools.combinations(enumerate(sources), 2):
        if links[s, t]:
            for (sign, a), (_, b), rows in zip(moves[s], moves[t], links[s, t], strict=True):
                cells[i][j] += sign * gram(a[rows[0]], z=b[rows[1]])
    upper = np.block(cells)
    cov = upper + upper.T + np.nan_to_num(block_diag(*(source.cov for source in sources)))
    return lineage.function(lineage.function(cov).T)


def _aligned(source: Source) -> list[tuple[int, Array]]:
    """For each partition its sign and deviations, which together give the source's covariance."""
    assert source.spec is not None
    signs = [partition.sign for partition in source.spec.partitions]
    moves = list(zip(signs, map(np.nan_to_num, source.deviations()), strict=False))
    covariance = np.sum([sign * gram(deviations) for sign, deviations in moves], axis=0)
    turn = alignment(covariance, source.cov) if min(signs) > 0 else np.eye(len(source))
    return [(sign, deviations @ turn) for sign, deviations in moves]


def _draws(lineage: Lineage, links: Links) -> Array:
    """Joint draws: those that sources share stay together, and independent ones are paired anew."""
    sets: list[list[Source]] = []
    for source in lineage.sources:
        linked_set = next((each for each in sets if links[source, each[0]]), None)
        if linked_set is None:
            sets.append([source])
        else:
            linked_set.append(source)
    shared = [_shared_draws(each) for each in sets]
    count = min(len(values[0]) for values in shared)
    draws = {}
    for j, (each, values) in enumerate(zip(sets, shared, strict=True)):
        # Two samplers with one seed move alike, so their draws must not be paired in order.
        rows = np.linspace(0, len(values[0]) - 1, count).round().astype(int)
        rows = np.roll(rows, j * count // len(sets))
        draws.update({source: draws[rows] for source, draws in zip(each, values, strict=True)})
    return lineage.function(np.hstack([draws[source] for source in lineage.sources]))


def _shared_draws(sources: Sequence[Source]) -> list[Array]:
    """The draws that all have, plus one joint draw of the rows' direct influence."""
    frames = [source.draws() for source in sources]
    common = reduce(np.intersect1d, [frame.index.to_numpy() for frame in frames])
    draws = [frame.loc[common].to_numpy() for frame in frames]
    direct = {j: moves[0] for j, source in enumerate(sources) if (moves := source.deviations())}
    if not direct:
        return draws
    # The noise is a fixed function of the posterior, as it is in the estimates themselves.
    rng = np.random.default_rng(sources[0].seed)
    cov = gram(np.hstack(list(direct.values())))
    noise = rng.standard_normal((len(common), len(cov)))
    noise -= noise.mean(axis=0)
    noise = noise @ alignment(np.eye(len(cov)), cov)
    ends = np.cumsum([len(sources[j]) for j in direct])
    for j, block in zip(direct, np.split(noise, ends[:-1], axis=1), strict=True):
        draws[j] = draws[j] + block
    return draws
