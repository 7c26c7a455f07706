"""Which rows, clusters or replicates two sets of estimates have in common."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.exceptions import listing
from twopart.base.inference.lineage import Source
from twopart.base.types import Array
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sampling_units import Partition

Matches = tuple[Array, Array]  # the positions of the shared units among the first's and second's

_CHECKED_ROWS = 500
_CHECKED_COLUMNS = 40
_ONE_FRAME = "Fit both on one frame with distinct row labels, choosing the rows with subset=."


class UnjoinableError(Exception):
    """Why two sources have no joint covariance that we can find, and the remedy."""


def _matched(first: pd.Index, second: pd.Index) -> Matches:
    positions = second.get_indexer(first)
    present = np.flatnonzero(positions >= 0)
    return present, positions[present]


def _check_same_rows(first: pd.DataFrame, second: pd.DataFrame, rows: Matches) -> None:
    """Refuse frames in which equal row labels hold different data, as after reset_index."""
    step = len(rows[0]) // _CHECKED_ROWS + 1
    single = [frame.columns[~frame.columns.duplicated(keep=False)] for frame in (first, second)]
    agree = {}
    for name in single[0].intersection(single[1])[:_CHECKED_COLUMNS]:
        a = first[name].iloc[rows[0][::step]]
        b = second[name].iloc[rows[1][::step]]
        if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
            x, y = (column.to_numpy(float, na_value=np.nan) for column in (a, b))
            same = np.allclose(x, y, rtol=1e-6, atol=0, equal_nan=True)
        else:
            x, y = (pd.factorize(column.astype(str))[0] for column in (a, b))
            same = np.array_equal(x, y)
        if len(np.unique(x)) > 1 or len(np.unique(y)) > 1:  # a constant column tells nothing
            agree[name] = same
    if 2 * sum(agree.values()) < len(agree) or not (agree or first.index.equals(second.index)):
        differing = [name for name, same in agree.items() if not same]
        detail = f" (in {listing(differing, 3)})" if differing else ""
        raise UnjoinableError(
            f"rows with the same label hold different data in their frames{detail}. {_ONE_FRAME}"
        )


def shared_rows(first: Sample, second: Sample) -> Matches:
    """The rows that two samples share, by their labels."""
    left = first.source
    right = second.source
    if left.index.equals(right.index):
        if left is not right:
            _check_same_rows(left, right, (np.arange(len(left)),) * 2)
        return _matched(pd.Index(first.positions), pd.Index(second.positions))
    if left.index.names != right.index.names:
        raise UnjoinableError(f"their frames have different kinds of row label. {_ONE_FRAME}")
    if left.index.has_duplicates or right.index.has_duplicates:
        raise UnjoinableError(f"their row labels repeat, so rows cannot be matched. {_ONE_FRAME}")
    common = _matched(left.index, right.index)
    if len(common[0]):
        _check_same_rows(left, right, common)
    return _matched(left.index[first.positions], right.index[second.positions])


def _names(spec: CovSpec | None) -> list[str]:
    return [] if spec is None else [clusters.name for clusters in spec.clusters]


def _kind(spec: CovSpec | None) -> tuple[object, ...]:
    """What must agree for two covariances to have the same kind of unit."""
    if spec is None:
        return ([], False, None)
    first = spec.partitions[0]
    multipliers = None if first.replicates is None else first.replicates.multipliers.tolist()
    return (
        [p.groups.name for p in spec.partitions if p.groups],
        first.strata is not None,
        multipliers,
    )


def _mismatch(first: Source, second: Source) -> UnjoinableError:
    a, b = (s.spec.description if s.spec else "a posterior's" for s in (first, second))
    return UnjoinableError(
        f"the errors of one are {a}, and of the other {b}. Give both the same groups and strata, "
        "as with get_robustcov_results()."
    )


def shared_units(first: Source, second: Source) -> list[Matches]:
    """The units in common, for each partition; nothing if there are none."""
    a = first.sample
    b = second.sample
    if _kind(first.spec) != _kind(second.spec):
        related = any(name in b.source for name in _names(first.spec))
        related |= any(name in a.source for name in _names(second.spec))
        if related or len(shared_rows(a, b)[0]) or a.source.index.equals(b.source.index):
            raise _mismatch(first, second)
        return []
    if first.spec is None or second.spec is None:
        matches = [_shared_observations(a, b)]
    else:
        pairs = zip(first.spec.partitions, second.spec.partitions, strict=True)
        matches = [_shared_in(a, b, *pair) for pair in pairs]
    return matches if any(len(positions) for positions, _ in matches) else []


def _shared_observations(first: Sample, second: Sample) -> Matches:
    rows = shared_rows(first, second)
    a, b = (np.ones(len(s)) if s.frequencies is None else s.frequencies for s in (first, second))
    if not np.array_equal(a[rows[0]], b[rows[1]]):
        raise UnjoinableError("the same rows have other frequencies. Give both one freq_weights.")
    return rows


def _known_rows(first: Sample, second: Sample) -> Matches:
    """The shared rows, or none if labels cannot match them. Clusters are matched regardless."""
    try:
        return shared_rows(first, second)
    except UnjoinableError:
        return np.arange(0), np.arange(0)


def _shared_in(first: Sample, second: Sample, a: Partition, b: Partition) -> Matches:
    if a.replicates is not None and b.replicates is not None:
        first_rows, other = (rows[:_CHECKED_ROWS] for rows in _known_rows(first, second))
        if not np.allclose(a.replicates.factors[:, first_rows], b.replicates.factors[:, other]):
            raise UnjoinableError("their replicate weights differ. Give both one SurveyDesign.")
        return (np.arange(len(a.replicates.factors)),) * 2
    clustered = a.groups is not None
    matches = (
        _shared_clusters(first, second, a, b) if clustered else _shared_observations(first, second)
    )
    if a.strata is None or b.strata is None:
        return matches
    # A design's units are those of its whole frame, whichever of them hold rows of the sample.
    places = [
        p.held(np.arange(p.size))[positions] for p, positions in zip((a, b), matches, strict=True)
    ]
    one_frame = first.source.index.equals(second.source.index)
    if np.array_equal(a.strata, b.strata) and np.array_equal(places[0], places[1]):
        if len(matches[0]) == a.size:
            return matches
        if one_frame:
            shared_rows(first, second)
            return (np.arange(a.size),) * 2
    if one_frame or len(matches[0]):
        raise UnjoinableError(f"their designs have different strata or units. {_ONE_FRAME}")
    return matches


def _shared_clusters(first: Sample, second: Sample, a: Partition, b: Partition) -> Matches:
    assert a.groups is not None and b.groups is not None
    labels = (pd.Index(p.labels, dtype=object, tupleize_cols=False) for p in (a.groups, b.groups))
    matches = _matched(*labels)
    rows = _known_rows(first, second)
    partner = np.full(a.count, -1)
    partner[matches[0]] = matches[1]
    if (partner[a.groups.codes[rows[0]]] != b.groups.codes[rows[1]]).any():
        raise UnjoinableError(
            f"the same rows lie in different clusters of {a.groups.name!r}. Cluster both on the "
            "same column of one frame."
        )
    return matches


def same_replicates(first: Source, second: Source) -> bool:
    """Whether replicate by replicate the two count every unit equally often."""
    if first.kind == "posterior" or second.kind == "posterior":
        return np.array_equal(first.chains, second.chains)
    assert first.spec is not None and second.spec is not None
    a = first.spec.bootstrap
    b = second.spec.bootstrap
    if a is None or b is None or a.reps != b.reps:
        return False
    if first.spec.partitions[0].replicates is not None:
        return bool(shared_units(first, second))
    if a.entropy is None or a.entropy != b.entropy:
        return False
    units = shared_units(first, second)
    counts = {first.spec.partitions[0].size, second.spec.partitions[0].size}
    return bool(units) and counts == {len(units[0][0])} and np.array_equal(*units[0])


def is_replicated(source: Source) -> bool:
    return source.spec is not None and source.spec.bootstrap is not None


def distinct_rows(samples: Sequence[Sample]) -> int | None:
    """How many rows are in any of the samples, if they can be told apart."""
    total = 0
    for j, sample in enumerate(samples):
        new = np.ones(len(sample), bool)
        try:
            for earlier in samples[:j]:
                new[shared_rows(sample, earlier)[0]] = False
        except UnjoinableError:
            return None
        total += sample.count(new)
    return total
