"""``python -m twopart``: a tour on the RAND experiment and on a simulated beer survey."""

from __future__ import annotations

import argparse

from statsmodels.datasets import randhie

from twopart import TwoPart, __version__, simulate_beer


def _show(heading: str, about: str, *tables: object) -> None:
    print(f"{heading}\n{'#' * len(heading)}\n\n{about}", *tables, sep="\n\n", end="\n\n")


def _rand() -> None:
    results = TwoPart.from_formula(
        "mdvis ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp",
        randhie.load_pandas().data,
        family="nls",
        log_price="lncoins",
    ).fit()
    _show(
        "Real data: the RAND Health Insurance Experiment",
        "Doctor visits a year (mdvis) against the coinsurance rate. lncoins is log(rate + 1),\n"
        "so the price is the rate in percent, plus 1. The rows are person-years. This extract\n"
        "has no person or family ids, so the errors cannot be clustered and are too small.",
        results.summary(),
        results.elasticities(),
        results.bias_test("MBM", "PO"),
    )


def _beer() -> None:
    results = TwoPart.from_formula(
        "beer ~ price + female + married + np.log(age) + np.log(income) + race + education",
        simulate_beer(seed=1),
        family="gamma",
        market="state",
    ).fit()
    _show(
        "SIMULATED data: a beer survey in 35 states",
        "The rows are simulated from the means and coefficients that Devaraj's dissertation\n"
        "prints. They show the methods and say nothing new about real drinkers. The tax is\n"
        "that dissertation's example: $0.8533 a gallon on top of $0.5867.",
        results.elasticity("AGG-LOG"),
        results.elasticity("UPO"),
        results.tax_revenue(tax=0.5867, increase=0.8533, price=15.20, quantity=6.303e9),
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m twopart", description="Run a tour of twopart.")
    parser.add_argument("--version", action="version", version=__version__)
    parser.parse_args()
    _rand()
    _beer()


if __name__ == "__main__":
    main()
