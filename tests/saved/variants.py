"""Write a file for each option that changes what results hold, with its figures.

`write.py` calls this for the current format. For a released format, put the commit that released it
on PYTHONPATH and run this file. Either is run with the oldest supported libraries, and then with
pandas 3 and pyarrow. Existing files are left alone. They are gzipped, and their rows are simulated.
"""

import gzip
import io
import json
import pickle
import re
import warnings
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import twopart
from counts import EntryExit, simulate_counts
from selection import Heckman, OrderedProbitSelection, PriceMixture, Priors, ProbitSelection
from twopart import TwoPart
from twopart.base.persistence import FORMAT_VERSION

FOLDER = Path(__file__).parent / "variants"
PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3
KINDS = ("none", "entry", "exit", "independent", "correlated")
ABSORBED = "price + income | region + year"
TAXES = "I(state * 7 % 10 // 2)"  # an instrument
TAX = {"tax": 0.5, "quantity": 100.0}

# Made by eval, a function that is saved by value carries no path of the machine that saved it.
damped = eval("lambda x: np.sqrt(x + 0.5)", {"np": np})


def people():
    """The first 30 entities of rows.csv, with columns of the other types made from them."""
    rows = pd.read_csv(FOLDER.parent / "rows.csv").iloc[:240]
    order = np.arange(len(rows))
    state = rows.unit // 3
    price = 2 + (state * 7 % 10) / 8
    return rows.assign(
        state=state,
        zone=state // 5,
        price=price,
        lprice=np.log(price),
        spend=rows.spend * (price / 2.5) ** -0.8,
        w=1.0 + order % 3,
        illegal=(state % 3 > 0).astype(int),
        grade=pd.Categorical.from_codes(order // 2 % 3, ["low", "mid", "high"], ordered=True),
        wave=pd.to_datetime("2020-01-01") + pd.to_timedelta(order % 2 * 31, unit="D"),
        date=pd.to_datetime(rows.year.astype(str)),
        calendar=2000 + rows.income * 4,
        dollars=rows.far * 1e7,
    )


def typed():
    rows = people()
    return rows.assign(
        kids=rows.kids.astype("Int64"),
        income=rows.income.astype("Float64"),
        flag=rows.flag.astype("boolean"),
        region=rows.region.astype("string"),
        band=pd.cut(rows.far, [-9, 0, 9]),
        quarter=rows.wave.dt.to_period("M"),
        zoned=rows.wave.dt.tz_localize("America/Chicago"),
        day=rows.wave.dt.date,
        waited=rows.wave - rows.wave.min(),
        fee=[Decimal(k) / 4 for k in rows.kids],
        code=[name.encode() for name in rows.region],
    )


def arrow():
    rows = people()
    types = {"region": "string[pyarrow]", "kids": "int64[pyarrow]", "income": "double[pyarrow]"}
    return rows.astype({**types, "flag": "bool[pyarrow]", "wave": "timestamp[us][pyarrow]"})


def gaps():
    rows = people()
    return rows.assign(
        income=rows.income.mask(rows.index % 17 == 3), w=rows.w.mask(rows.kids == 3, 0)
    )


def unasked():
    """Some of the unselected lack a regressor of the outcome."""
    rows = people()
    return rows.assign(kids=rows.kids.mask((rows.access == 0) & (rows.index % 2 == 0)))


def positive():
    return people().assign(wage=lambda rows: np.exp(rows.wage / 4))


def labelled():
    return people().set_axis([f"p{j}" for j in range(240)]).iloc[::-1]


def stacked():
    return people().set_index(["unit", "date"])


def panel():
    rows = people()
    entry = 3 * np.exp(0.3 * rows.income.to_numpy()).reshape(30, 8)
    shocks = {"sigma2_u": 0.3, "sigma2_v": 0.5, "tau": 0.5}
    return rows.assign(stores=simulate_counts(entry, 0.5, 10, **shocks, seed=3).ravel())


def new_rows(name):
    """Rows to predict for. Those of `panel` are random, but predictions need no such column."""
    source = {"typed": typed, "arrow": arrow, "index-multi": stacked}
    return source.get(re.sub(r"^(format\d+-)?(pandas3-)?", "", name), people)().iloc[:8]


def demand(right="price + income + region", data=people, fit=None, family="gamma", **options):
    return TwoPart.from_formula(f"spend ~ {right}", data(), family=family, **options).fit(
        **(fit or {})
    )


def demand_arrays(bare):
    rows = people()
    exog = rows[["price", "income"]].assign(const=1.0)
    if bare:
        arrays = rows.spend.to_numpy(), exog.to_numpy()
        return TwoPart(*arrays, family="gamma", price="x1", market=rows.state.to_numpy()).fit()
    return TwoPart(rows.spend, exog, exog.assign(far=rows.far), family="nls", weights=rows.w).fit()


def partitioned():
    import dask.dataframe as dd

    results = demand(data=lambda: dd.from_pandas(gaps(), npartitions=3), market="state")
    results.remove_data()  # as saving does
    return results


def single(kind, right="price + income", **options):
    return getattr(twopart, kind).from_formula(f"spend ~ {right}", people(), **options).fit()


def hurdle(power, family="truncated_negbin"):
    """A high power spreads the counts until alpha is infinite."""
    rows = people()
    rows["spend"] = np.ceil(rows.spend**power)
    return demand(data=lambda: rows, family=family)


def surveyed(**design):
    """A domain, with a jackknife's replicate weights among the columns."""
    rows = people()
    rows = rows.assign(**{f"r{j}": rows.w * (rows.state != j) * 10 / 9 for j in range(10)}, psus=20)
    survey = twopart.SurveyDesign(weights="w", **design)
    return demand(data=lambda: rows, survey=survey, subset="kids < 3")


def selected(kind, outcome, data=people, right="income + kids", **options):
    return kind.from_formula(f"{outcome} ~ {right}", data(), "access ~ income + far", **options)


def selected_arrays(kind, outcome):
    rows = people().assign(const=1.0)
    columns = rows[outcome], rows[["const", "income"]], rows[["const", "far"]]
    return kind(*(c.to_numpy() for c in columns), selection=rows.access.to_numpy()).fit()


def priced():
    table = pd.DataFrame({"state": range(10), "price_mean": 2 + np.arange(10) * 7 % 10 / 4})
    table = table.assign(product="leaf", price_sd=0.3, share_mean=1.0, share_sd=0.0)
    prices = PriceMixture(table, variable="cost", market="state", nodes=4)
    return selected(ProbitSelection, "use", right="cost + illegal + kids", prices=prices)


def rho_on_bound():
    rows = people()
    error = np.sin(rows.index.to_numpy() * 12.9898) * 1.4
    access = (rows.far + error > 0).astype(int)
    rows = rows.assign(access=access, wage=(rows.income + error).where(access == 1))
    return selected(Heckman, "wage", lambda: rows).fit()


def posterior(model, **options):
    return model.fit_mcmc(draws=100, burn=100, chains=2, seed=1, **options)


def stores(kind="none", data=panel, time="year", right="income", **options):
    options = {"exit": "1", "entity": "unit", "time": time, "heterogeneity": kind, **options}
    return EntryExit.from_formula(f"stores ~ {right}", data(), **options).fit()


def stores_arrays():
    rows = panel().assign(const=1.0)
    columns = (rows[c].to_numpy() for c in ("stores", ["const", "income"], ["const"]))
    return EntryExit(*columns, entity=rows.unit.to_numpy(), time=rows.year.to_numpy()).fit()


def clustered(groups, cov_type="cluster", **options):
    return {"cov_type": cov_type, "cov_kwds": {"groups": groups, **options}}


RESULTS = {
    "market": partial(demand, market="state"),
    "log-price": partial(demand, "lprice + income", log_price="lprice", market="state"),
    "logged-price": partial(demand, "np.log(price) * flag", family="nls", link="probit"),
    "weights": partial(demand, weights="w", market="state", family="poisson", link="cloglog"),
    "strata": partial(demand, weights="w", fit=clustered("unit", strata="zone")),
    "two-way": partial(demand, fit={**clustered(["state", "year"]), "use_t": True}),
    "bootstrap": partial(demand, fit=clustered("unit", "bootstrap", reps=30, seed=1)),
    "nonrobust": partial(demand, family="inverse_gaussian", fit={"cov_type": "nonrobust"}),
    "linear": partial(demand, family="linear", extensive="price + far", fit={"cov_type": "HC1"}),
    **{
        kind: partial(demand, family="lognormal", retransform=kind, market="state")
        for kind in ("duan", "normal", "heteroskedastic")
    },
    "arrays": partial(demand_arrays, bare=True),
    "frames": partial(demand_arrays, bare=False),
    "ill-conditioned": partial(demand, "price + calendar + I(calendar**2) + dollars"),
    "dropped": partial(demand, data=gaps, weights="w", subset="year > 2000"),
    "index-text": partial(demand, data=labelled),
    "index-multi": partial(demand, data=stacked),
    "categories": partial(
        demand, "price + C(grade, Sum) + C(wave) + I(grade > 'low'):far + region"
    ),
    "typed": partial(demand, "price + income + flag + kids + region + band + C(quarter)", typed),
    "transforms": partial(
        demand, "center(price) + cr(income, df=3, constraints='center') + standardize(damped(kids))"
    ),
    "tensor": partial(
        demand, "price + te(cr(income, df=3), cc(far, df=2), constraints='center') + bs(year, df=3)"
    ),
    "tobit": partial(single, "Tobit", market="state"),
    "one-part": partial(single, "OnePart", power=1.5, weights="w"),
    "negbin": partial(hurdle, 1),
    "logarithmic": partial(hurdle, 3),
    "survey": partial(surveyed, psu="state", strata="zone", fpc="psus"),
    "replicates": partial(surveyed, replicates=[f"r{j}" for j in range(10)], method="jk1"),
    "frequencies": partial(demand, data=gaps, freq_weights="w"),
    "absorbed": partial(demand, "price + income | region + year", market="state"),
    "instruments": partial(demand, instruments=TAXES, market="state"),
    "absorbed-instruments": partial(demand, ABSORBED, instruments=TAXES, market="state"),
    "absorbed-duan": partial(demand, ABSORBED, family="lognormal", extensive="price | 0"),
    "absorbed-bootstrap": partial(
        demand, ABSORBED, fit=clustered("unit", "bootstrap", reps=30, seed=1)
    ),
    "one-part-absorbed": partial(single, "OnePart", ABSORBED, market="state"),
    "one-part-instruments": partial(single, "OnePart", instruments=TAXES, market="state"),
    "one-part-absorbed-instruments": partial(single, "OnePart", ABSORBED, instruments=TAXES),
    "truncated-poisson": partial(hurdle, 1, "truncated_poisson"),
    "truncated-normal": partial(
        demand, data=lambda: people().eval("spend = spend**0.3"), family="truncated_normal"
    ),
    "partitioned": partitioned,
    "heckman-weights": lambda: selected(Heckman, "wage", weights="w").fit(**clustered("unit")),
    "heckman-arrays": partial(selected_arrays, Heckman, "wage"),
    "heckman-bound": rho_on_bound,
    "heckman-ill-conditioned": lambda: selected(
        Heckman, "wage", right="calendar + I(calendar**2) + dollars"
    ).fit(),
    "twostep-dropped": lambda: selected(Heckman, "wage", gaps).fit(method="twostep"),
    "probit-arrays": partial(selected_arrays, ProbitSelection, "use"),
    "probit-prices": lambda: priced().fit(),
    "ordered-index": lambda: selected(OrderedProbitSelection, "level", labelled).fit(),
    "posterior-heckman": lambda: posterior(selected(Heckman, "wage"), priors=Priors(scale=5.0)),
    "heckman-log-held": lambda: selected(Heckman, "wage", positive, log=True).fit(rho=0.3),
    "heckman-student": lambda: selected(Heckman, "wage", errors="t").fit(),
    "posterior-effects": lambda: posterior(
        selected(ProbitSelection, "use", right="price + kids + (1 | state)", weights="w"),
        weights="average",
        priors=Priors(cov={"outcome.kids": {"outcome.kids": 1.0}}),
    ),
    "posterior-prices": lambda: posterior(priced()),
    **{f"counts-{kind}": partial(stores, kind) for kind in KINDS},
    "counts-bound": partial(stores, "independent", people),
    "counts-dates": partial(stores, data=lambda: panel().drop([3, 20]), time="date", weights="w"),
    "counts-arrays": stores_arrays,
    "counts-ill-conditioned": partial(stores, right="calendar + I(calendar**2) + dollars"),
    "heckman-unasked": lambda: selected(Heckman, "wage", unasked).fit(),
    "offset-omitted-bootstrap": partial(
        demand,
        "price + C(zone) + I(zone > 0) + C(unit < 2) + offset(np.log(income))",
        collinear="drop",
        fit=clustered("unit", "bootstrap", reps=20, seed=1),
    ),
    "duan-bootstrap": partial(
        demand,
        family="lognormal",
        market="state",
        fit=clustered("unit", "bootstrap", reps=30, seed=1),
    ),
}
WITHOUT_DATA = [
    "market",
    "heteroskedastic",
    "bootstrap",
    "arrays",
    "transforms",
    "replicates",
    "absorbed",
    "absorbed-instruments",
    "one-part-absorbed-instruments",
    "logarithmic",
    "heckman-weights",
    "twostep-dropped",
    "probit-prices",
    "ordered-index",
    "posterior-heckman",
    "posterior-effects",
    "counts-correlated",
    "counts-dates",
]
UNDER_PANDAS_3 = {
    "arrow": partial(demand, "price + income + flag + kids + region", arrow),
    **{
        name: RESULTS[name]
        for name in ("market", "index-text", "typed", "categories", "probit-prices", "counts-dates")
    },
}
OBJECTS = {
    "Estimates": lambda: RESULTS["market"]().elasticity("UPO"),
    "Estimates-bootstrap": lambda: demand().bootstrap(reps=20, seed=1),
    "Estimates-posterior": lambda: RESULTS["posterior-heckman"]().get_margeff(),
    "Prediction": lambda: demand().get_prediction(people()[:8]),
    "RevenueCurve": lambda: demand().revenue_curve([0.25, 0.5, 1.0], **TAX),
    "Legalization": lambda: priced().fit().legalization(),
    "Forecast": lambda: stores("entry").forecast(1, exog="last"),
    "PriceMixture": lambda: priced().prices,
    "TwoPart": lambda: demand(market="state").model,
    "Heckman": partial(selected, Heckman, "wage"),
    "EntryExit": lambda: stores().model,
}
OBJECTS_SINCE_FORMAT_2 = {
    "stack": lambda: twopart.stack({"a": demand().elasticity(), "b": demand().get_margeff()}),
    "Parameters": lambda: demand().to_estimates(),
    "robust-set": lambda: RESULTS["instruments"]().elasticity(),
    "TaxReform": lambda: demand().tax_reform(twopart.Tax(), twopart.Tax(specific=0.2)),
    **{
        f"model-{name}": lambda name=name: RESULTS[name]().model
        for name in (
            "tobit",
            "logarithmic",
            "absorbed",
            "absorbed-instruments",
            "one-part-absorbed",
            "one-part-instruments",
            "survey",
            "probit-prices",
        )
    },
}


def table(estimates):
    return [estimates.params, estimates.bse, *np.transpose(np.asarray(estimates.conf_int()))]


def questions(results, rows):
    """What to ask of results, as functions, since some cannot answer without their data."""
    if isinstance(results.params, np.ndarray):
        rows = None if type(results.model) is not TwoPart else [[2.0, 3.0, 1.0], [2.5, 1.5, 1.0]]
    counts = isinstance(results.model, EntryExit)
    which = {"which": "entry_rate"} if counts else {}
    asked = {
        "coefficients": lambda: table(results),
        "covariance": results.cov_params,
        "sizes": lambda: [results.nobs, results.df_model, results.df_resid],
        "llf": lambda: results.llf,
        "prediction": lambda: table(results.get_prediction(rows, **which)),
        "fitted": lambda: np.asarray(results.fittedvalues)[:8],
        "labels": lambda: [str(label) for label in pd.Series(results.fittedvalues).index[:3]],
        "dropped": lambda: [f"{label}: {why}" for label, why in results.dropped.items()],
        "names": lambda: [results.model.endog_names, results.cov_type, *results.model.exog_names],
        "effects": lambda: table(results.get_margeff()),
    }
    if hasattr(results, "fixed_effects") and "|" in getattr(results.model, "formula", ""):
        asked["absorbed"] = lambda: pd.concat(results.fixed_effects().values())
    if "first.income" in results.model.exog_names:
        asked["F"] = lambda: [results.first_stage_f, results.exogeneity_test().statistic]
    if type(results.model).__name__ in ("Tobit", "OnePart") or "truncated" in getattr(
        results.model, "family", ""
    ):
        asked["elasticity"] = lambda: table(results.elasticity())
    elif isinstance(results.model, TwoPart):
        asked["elasticity"] = lambda: table(results.elasticity("UPO"))
        asked["AGG-LOG"] = lambda: table(results.elasticity("AGG-LOG"))
        asked["revenue"] = lambda: table(results.tax_revenue(increase=0.1, **TAX))
    elif counts:
        asked["forecast"] = lambda: results.forecast(1, exog="last").mean[:4]
    elif "outcome.cost" in results.model.exog_names:
        asked["legalization"] = lambda: table(results.legalization())
    return asked


def object_questions(kept):
    kind = type(kept).__name__
    if kind == "RevenueCurve":
        return {"curve": lambda: table(kept.curve), "maximum": lambda: table(kept.maximum)}
    if kind == "Forecast":
        return {"mean": lambda: kept.mean, "limits": kept.conf_int, "pmf": lambda: kept.pmf([9])}
    if kind == "PriceMixture":
        return {"moments": lambda: kept.summary_frame()[["mean", "sd"]]}
    if hasattr(kept, "fit"):
        return {"fit": lambda: table(kept.fit())}
    return {"table": lambda: table(kept), "names": lambda: [str(n) for n in kept.params.index]}


def answer(question):
    """A flat list of numbers or of texts, or the name of the error that says the data are gone."""
    try:
        return np.ravel(question()).tolist()
    except twopart.DataRemovedError:
        return "DataRemovedError"


def write(name, blob, asked):
    figures = {}
    for key, question in asked.items():
        try:
            figures[key] = answer(question)
        except ValueError as error:  # such as AGG-LOG without a market
            print(f"{name} has no {key}: {error}"[:150])
    assert str(Path(twopart.__file__).parents[1]).encode() not in blob
    assert str(FOLDER.parent).encode() not in blob
    (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(blob, mtime=0))
    (FOLDER / f"{name}.json").write_text(json.dumps(figures) + "\n")


def main():
    warnings.simplefilter("ignore")
    prefix = "" if FORMAT_VERSION == 1 else f"format{FORMAT_VERSION}-"
    prefix += "pandas3-" if PANDAS_3 else ""
    fits = {prefix + name: fit for name, fit in (UNDER_PANDAS_3 if PANDAS_3 else RESULTS).items()}
    for name in ["market"] if PANDAS_3 else WITHOUT_DATA:
        fits[f"{prefix}{name}-removed"] = RESULTS[name]
    for name, fit in fits.items():
        if not (FOLDER / f"{name}.json").exists():
            results = fit()
            buffer = io.BytesIO()
            results.save(buffer, remove_data=name.endswith("-removed"))
            write(name, buffer.getvalue(), questions(results, new_rows(name)))
    objects = OBJECTS | OBJECTS_SINCE_FORMAT_2 if prefix else OBJECTS
    for name, make in {} if PANDAS_3 else objects.items():
        if not (FOLDER / f"object-{prefix}{name}.json").exists():
            kept = make()
            write(f"object-{prefix}{name}", pickle.dumps(kept), object_questions(kept))


if __name__ == "__main__":
    main()
