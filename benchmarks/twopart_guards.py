"""False alarms and misses of the guards on the family, on twins and on the price's scale.

Run it from the project's root. The MEPS fits need TWOPART_REFERENCE_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import timed
from twopart_speed import RIGHT, make_data

from twopart import TwoPart
from twopart.base.data.complete_cases import Intake
from twopart.base.design.design import Design
from twopart.base.effects.derived_columns import derived_column_notes
from twopart.base.exceptions import collected_warnings
from twopart.base.results import fit_of
from twopart.demand.price_scale import scale_notes
from twopart.estimation.family_checks import error_ratio, least_squares_problem, mean_ratio
from twopart.estimation.fit import misfit_notes

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.twopart.real import MEPS, PRICES, RAND, SOUND, load

FAMILIES = ["poisson", "gamma", "inverse_gaussian", "lognormal", "linear"]
WHOLE_FILES = (
    "smoke mroz fringe crime1 fertil2 bwght charity jtrain2 wage1 wage2 card hprice1 kielmc "
    "401ksubs affairs apple alcohol airfare injury recid beauty wagepan fish"
)


def fits():
    for name, (package, dataset, formula) in SOUND.items():
        yield name, formula, load(package, dataset), None
    yield "RAND spending", RAND, load("Ecdat", "MedExp"), None
    terms = "numchron + age + sex + school + faminc + privins + medicaid"
    yield "OFP outpatient visits", f"opp ~ {terms}", load("Ecdat", "OFP"), None
    path = Path(os.environ.get("TWOPART_REFERENCE_DATA", "")) / "meps2004.csv.gz"
    if path.is_file():
        meps = pd.read_csv(path)
        for outcome in ("exp_tot", "exp_dent", "exp_self", "use_rx", "use_los"):
            for weights in (None, "wtdper"):
                name = f"MEPS {outcome}{', weighted' if weights else ''}"
                yield name, f"{outcome} ~ {MEPS}", meps, weights


def part_two(results):
    fit = fit_of(results)
    two = fit.problem.estimators["intensive"]
    return *two.data(), two.to_working(fit.problem.params_of("intensive", fit.params))


def families():
    rows = []
    for name, formula, data, weights in fits():
        fitted = {}
        warned = []
        for family in [None, "nls", *FAMILIES]:
            with collected_warnings() as caught:
                fitted[family] = TwoPart.from_formula(
                    formula, data, family=family, weights=weights
                ).fit()
            if family in FAMILIES and any("mean prediction" in str(w) for w in caught):
                warned.append(family)
        problem = fit_of(fitted[None]).problem
        with collected_warnings():
            twins = derived_column_notes(
                [problem.designs["intensive"]],
                problem.sample,
                problem.designs["intensive"].variables,
            )
        arrays = part_two(fitted["nls"])
        ratios = [mean_ratio(*arrays), error_ratio(*arrays)]
        rows.append([name, *ratios, problem.family, " ".join(warned), len(twins)])
    headers = ["Fit", "Mean ratio", "Error ratio", "Default", "Mean warnings", "Twins"]
    print(tabulate(rows, headers, floatfmt=".3f"), end="\n\n")


def whole_files():
    """Every relation among all the numeric columns of a file, to be read against its codebook."""
    total = 0
    for name in WHOLE_FILES.split():
        data = load("wooldridge", name).select_dtypes("number")
        data = data.loc[:, data.isna().mean() < 0.2]
        intake = Intake(data)
        intake.require(list(data))
        with collected_warnings():
            notes = derived_column_notes(
                [Design.of_columns(list(data))], intake.finish(), list(data)
            )
        total += len(notes)
        found = [
            note.split("replace ")[-1]
            if "is made from" in note
            else note.split("data[")[2].split("]")[0] + "]"
            for note in notes
        ]
        print(f"{name}: {' '.join(found)}")
    print(f"{total} relations in {len(WHOLE_FILES.split())} files\n")


def prices():
    rows = []
    for source, kinds in PRICES.items():
        data = load(*source).head(300)
        for logged, columns in zip((False, True), kinds, strict=True):
            for column in columns:
                values = data[column].to_numpy(float)
                alarm = bool(scale_notes(column, logged, values, data))
                negative = logged and values.min() < 0  # as a level, it is refused or warned of
                caught = negative or bool(scale_notes(column, not logged, values, data))
                rows.append([source[1], column, alarm, bool(caught)])
    print(tabulate(rows, ["Data", "Column", "False alarm", "Caught on the wrong scale"]))
    print(
        f"{len(rows)} columns; false alarms and catches: {np.sum([r[2:] for r in rows], axis=0)}\n"
    )


def cost():
    data = make_data()
    seconds, results = timed(lambda: TwoPart.from_formula(f"y ~ {RIGHT}", data).fit(), 3)
    problem = fit_of(results).problem
    design = problem.designs["intensive"]
    tasks = {
        "least squares check": lambda: least_squares_problem(*part_two(results), True),
        "mean check": lambda: misfit_notes(fit_of(results)),
        "twins of the price": lambda: derived_column_notes([design], problem.sample, ["price"]),
        "twins of all 20": lambda: derived_column_notes([design], problem.sample, design.variables),
    }
    print(f"1,000,000 simulated rows, formula to fit: {seconds:.2f} s")
    for name, task in tasks.items():
        print(f"{name}: {timed(task, 3)[0]:.3f} s")


if __name__ == "__main__":
    families()
    whole_files()
    prices()
    cost()
