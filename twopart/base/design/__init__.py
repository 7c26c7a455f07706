"""From formulas or arrays to design matrices."""

from functools import partial

from twopart.base.saving.legacy.moved import find

__getattr__ = partial(find, ["twopart.base.design.design"])  # one module in release 0.1.0
