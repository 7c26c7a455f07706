import gc
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")
# Inherited by pytest's workers and their processes, in which BLAS's idle threads would take cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector its walks over the libraries and the collected tests."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def reference_data():
    """Reads data sets that belong to others and are not shipped, by file name."""

    def read(name):
        path = Path(os.environ.get("TWOPART_REFERENCE_DATA", "")) / name
        if not path.is_file():
            pytest.skip(f"{name} is not shipped; set TWOPART_REFERENCE_DATA to its folder")
        return pd.read_csv(path)

    return read
