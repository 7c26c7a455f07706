import pytest

from counts import TurnoverWarning
from tests.counts.panels import fit, make_panel


@pytest.fixture(scope="session")
def panel():
    return make_panel("entry")


@pytest.fixture(scope="session")
def fitted(panel):
    return fit(panel, "entry")


@pytest.fixture(scope="session")
def wide_panel():
    return make_panel("correlated", entities=150, seed=1)


@pytest.fixture(scope="session")
def correlated(wide_panel):
    with pytest.warns(TurnoverWarning):  # shocks this large make most of the noise
        return fit(wide_panel, "correlated")
