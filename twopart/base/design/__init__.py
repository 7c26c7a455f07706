"""Design matrices and absorbed factors, with the checks for collinearity and separation."""

from functools import partial

from twopart.base.saving.legacy.moved import find

__getattr__ = partial(find, ["twopart.base.design.design"])  # one module in release 0.1.0
