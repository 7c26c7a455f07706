import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def reference_data():
    """Reads data sets that belong to others and are not shipped, by file name."""

    def read(name):
        path = Path(os.environ.get("TWOPART_REFERENCE_DATA", "")) / name
        if not path.is_file():
            pytest.skip(f"{name} is not shipped; set TWOPART_REFERENCE_DATA to its folder")
        return pd.read_csv(path)

    return read
