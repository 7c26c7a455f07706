import pytest

from twopart.dask import pilot


@pytest.fixture(autouse=True, scope="module")
def small_pilot():
    """So that the pilot is a small part of the rows, as it is of large data."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "PILOT_ROWS", 300)
        yield
