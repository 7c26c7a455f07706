"""Every dependency has a lower bound, and CI tests exactly that version."""

import sys
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version
from threadpoolctl import threadpool_info

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # pytest requires it

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_CONTRIBUTORS = ("test", "benchmarks", "dev")
FOR_USERS = [
    *PROJECT["dependencies"],
    *(line for extra, lines in EXTRAS.items() if extra not in FOR_CONTRIBUTORS for line in lines),
]


def versions(lines, operator):
    return {
        requirement.name: Version(specifier.version)
        for requirement in map(Requirement, lines)
        for specifier in requirement.specifier
        if specifier.operator == operator
    }


def test_whatever_users_install_has_a_lower_bound():
    assert set(versions(FOR_USERS, ">=")) == {Requirement(line).name for line in FOR_USERS}


def test_ci_pins_each_lower_bound_exactly():
    lines = (ROOT / ".ci" / "oldest.txt").read_text(encoding="utf-8").splitlines()
    pins = versions([line for line in lines if not line.startswith("#")], "==")
    assert pins == versions([*FOR_USERS, *EXTRAS["test"]], ">=")


def test_threadpoolctl_finds_the_blas_that_numpy_ships():
    found = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert found or sys.platform == "darwin"  # Apple's Accelerate cannot be limited
