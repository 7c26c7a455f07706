"""A fit's parameters as `Estimates`, with what is needed to check that fits can be pooled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from twopart.base.design.design import Design
from twopart.base.exceptions import listing
from twopart.base.inference.estimates import Estimates


def _numbers(value: object) -> Iterator[float]:
    if isinstance(value, np.ndarray | np.number | float | int):
        if np.asarray(value).dtype.kind in "iuf":
            yield from np.ravel(value).astype(float).tolist()
    elif isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _numbers(part)


class Parameters(Estimates):
    """`specification` names the model. `learned` has each term's knots, centre or scale."""

    def __init__(
        self, estimates: Estimates, specification: Sequence[str], designs: Mapping[str, Design]
    ) -> None:
        vars(self).update(vars(estimates))
        self.specification = list(specification)
        self.learned = {
            factor.name: list(_numbers([state for _, state in factor.transforms.values()]))
            for design in designs.values()
            for factor in design.factors.values()
        }

    def difference_from(self, other: Parameters) -> str | None:
        """Why equal names do not mean the same in the two fits, if they do not."""
        if self.specification != other.specification:
            odd = set(self.specification).symmetric_difference(other.specification)
            return f"the models differ ({listing(sorted(odd))}). Fit the same one to every frame."
        moved = [
            name
            for name, numbers in self.learned.items()
            if len(numbers) != len(other.learned.get(name, ()))
            or not np.allclose(numbers, other.learned.get(name, ()), rtol=1e-9, equal_nan=True)
        ]
        if moved:
            return (
                f"{listing(moved)} has other knots, centres or scales in each frame, so its "
                "coefficients mean different things. Write those numbers into the formula, or pool "
                "margins or marginal effects."
            )
        return None
