"""Write the files of the current format, with the figures that they must reproduce.

Run ``python -m tests.saved.write`` for each new format: first on the oldest supported Python and
libraries, then with pandas 3 and pyarrow. It leaves existing files alone. The rows are simulated.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from selection import PriceMixture, ProbitSelection
from tests.families.models import RESULTS, fit
from tests.saved import variants
from twopart.base.persistence import FORMAT_VERSION

FOLDER = Path(__file__).parent

# A function that is saved by value. Made by eval, it carries no path of the machine that saved it.
damped = eval("lambda x: np.sqrt(x + 0.5)", {"np": np})


def figures(results, rows):
    effects, changed = results.get_margeff(), results.counterfactual({"kids": 0})
    found = {
        "params": results.params,
        "bse": results.bse,
        "conf_int": results.conf_int(),
        "predict": results.predict(rows[:8]).dropna(),
        "prediction errors": results.get_prediction(rows[:8]).bse.dropna(),
        "effects": [effects.params, effects.bse],
        "counterfactual": [changed.params, changed.bse],
    }
    return {key: np.ravel(value).tolist() for key, value in found.items()}


def fitted(name, rows):
    if name == "prices":
        table = pd.DataFrame({"region": ["east", "north", "west"], "price_mean": [2.0, 3.0, 5.0]})
        table = table.assign(product="leaf", price_sd=0.5, share_mean=1.0, share_sd=0.0)
        prices = PriceMixture(table, market="region")
        selection = "access ~ income + far"
        return ProbitSelection.from_formula(
            "use ~ price + kids", rows, selection, prices=prices
        ).fit()
    options = None if name == "posterior" else {"cov_kwds": {"groups": "unit"}}
    return fit(name, rows, "bs(np.log(income), df=3) + damped(kids) + region", options)


def main():
    rows = pd.read_csv(FOLDER / "rows.csv")
    for name in [*RESULTS, "prices"]:
        path = FOLDER / f"format{FORMAT_VERSION}-{name}.pickle"
        if not path.exists():
            results = fitted(name, rows)
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(figures(results, rows)) + "\n")
    variants.main()


if __name__ == "__main__":
    main()
