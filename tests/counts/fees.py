"""A small simulated panel of firms with a fee, for tests that span the families."""

import numpy as np
import pandas as pd

from counts import simulate_counts


def fee_panel():
    year, county = np.meshgrid(range(2000, 2006), range(60))
    fee = (year >= 2003) * (county % 3) / 2
    firms = simulate_counts(2 * np.exp(-0.5 * fee), 0.3 + 0 * fee, start=np.full(60, 6), seed=0)
    columns = {"county": county, "year": year, "fee": fee, "firms": firms}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
