"""What a Dask data frame cannot do is refused by name, and its bad rows are counted."""

import inspect

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import twopart
from tests.twopart.dask.frames import AWKWARD, FORMULA, assert_same, both, rows, split
from twopart import DataError, SpecificationError, SurveyDesign, Tax, Tobit, TwoPart, TwoPartResults
from twopart.dask_results import PartitionedResults


def unreadable():
    raise AssertionError("A partition was read.")


UNREADABLE = dd.from_delayed([dask.delayed(unreadable)()], meta=rows().iloc[:0])


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ I(price - price.mean())", {}, "price.mean.*other rows"),
        ("I(y / y.max()) ~ price", {}, "outcome.*other rows"),
        ("y ~ price + vector", {}, "'vector'"),
        ("y ~ price", {"instruments": "age"}, "instruments="),
        ("y ~ price", {"freq_weights": "state"}, "freq_weights="),
        ("y ~ price", {"survey": SurveyDesign(weights="w")}, "survey="),
        ("y ~ price", {"subset": "age > age.mean()"}, "subset=.*other rows"),
        ("y ~ price", {"subset": lambda d: d.age > d.age.median()}, "subset=.*other rows"),
        ("y ~ price", {"subset": [1, 2]}, "subset="),
        ("y ~ price", {"weights": np.ones(3)}, "weights="),
        ("y ~ price", {"market": lambda d: d.state}, "market="),
    ],
)
def test_a_model_is_refused_before_anything_is_read(formula, options, named):
    names = {"vector": np.ones(3)}
    with pytest.raises(SpecificationError, match=f"{named}.*Dask"):
        TwoPart.from_formula(formula, UNREADABLE, **options, eval_env=names)


def test_other_models_refuse_a_dask_frame():
    with pytest.raises(SpecificationError, match="Dask"):
        Tobit.from_formula("y ~ price", UNREADABLE)


@pytest.fixture(scope="module")
def fits():
    return both(family="gamma")


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda r: r.model.fit(cov_type="bootstrap"), "bootstrap"),
        (lambda r: r.model.fit(cov_kwds={"strata": "zone"}), "strata without"),
        (lambda r: r.get_robustcov_results("opg"), "opg"),
        (lambda r: r.get_margeff(at="median"), "median"),
        (lambda r: r.elasticity(by=rows()["male"]), "by= as a vector"),
        (lambda r: r.elasticity(by=split(rows())["male"]), "by= as a vector"),
        (lambda r: r.margins(by=lambda d: d.age > d.age.median()), "by=.*other rows"),
        (lambda r: r.counterfactual({"price": rows()["price"]}), "changes= as a vector"),
        (lambda r: r.counterfactual({"price": lambda d: d.price.mean()}), "changes=.*other rows"),
        (lambda r: r.counterfactual({"male": 1}, where="age > age.mean()"), "where=.*other rows"),
        (lambda r: r.tax_reform(Tax(), Tax(specific=rows()["tax"])), "after= as a vector"),
        (lambda r: r.model.loglike(r.params), "sample in memory"),
        (lambda r: r.llnull, "sample in memory"),
        (lambda r: twopart.stack({"a": r, "b": r}), "cannot be stacked"),
        (lambda r: twopart.compare({"a": r, "b": r}), "sample in memory"),
    ],
)
def test_a_question_is_refused_before_any_pass(fits, call, named):
    passes = fits[0].passes
    with pytest.raises(ValueError, match=f"{named}.*Dask"):
        call(fits[0])
    assert fits[0].passes == passes


def test_each_method_is_supported_or_refused_by_name_or_needs_no_rows(fits):
    without_rows = fits[0].model.fit()
    without_rows.remove_data()
    for name, method in inspect.getmembers(TwoPartResults, inspect.isfunction):
        required = [
            p for p in inspect.signature(method).parameters.values() if p.default is p.empty
        ]
        own = vars(PartitionedResults).get(name)
        if own is not None and own.__code__.co_name == "lacking":
            with pytest.raises(SpecificationError, match=rf"{name}\(\) is not available on a Dask"):
                getattr(fits[0], name)()
        elif own is None and len(required) == 1 and not name.startswith(("_", "plot_", "load")):
            try:
                if callable(bound := getattr(without_rows, name)):
                    bound()
            except SpecificationError as error:
                assert "no instruments" in str(error) or "absorbs no effects" in str(error)


def spoiled(column, value, where=(7, 1400, 2000)):
    return rows().assign(**{column: rows()[column].mask(rows().index.isin(where), value)})


@pytest.mark.parametrize("where", [(7, 1400, 2000), range(2, 2400, 3)])
@pytest.mark.parametrize(
    ("column", "value", "options"),
    [
        ("y", -9.0, {}),
        ("age", np.inf, {}),
        ("months", 0.0, {}),
        ("w", -1.0, {"weights": "w"}),
        ("male", np.nan, {"missing": "raise", "subset": "age > 0"}),
    ],
)
def test_bad_rows_have_the_message_and_the_count_that_pandas_gives(column, value, options, where):
    frame = spoiled(column, value, where)
    with pytest.raises(DataError) as theirs:
        TwoPart.from_formula(FORMULA, frame, **options)
    with pytest.raises(type(theirs.value)) as ours:
        TwoPart.from_formula(FORMULA, split(frame, AWKWARD), **options)
    assert str(ours.value) == f"{theirs.value} The first is in partition 1."


def test_different_faults_in_different_partitions_give_a_lower_bound():
    frame = spoiled("y", -9.0).assign(w=spoiled("w", -1.0, [2001])["w"])
    with pytest.raises(DataError, match=r"negative in at least 1 row \(7\)"):
        TwoPart.from_formula(FORMULA, split(frame), weights="w")


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.arc_elasticity(-1.2),
        lambda r: r.tax_reform(Tax(specific=1.3), Tax(specific=2.0)),
        lambda r: r.margins({"months": [1.0, -1.0]}),
    ],
)
def test_a_question_counts_its_bad_rows_in_every_partition(fits, call):
    messages = []
    for results in fits:
        with pytest.raises(DataError) as error:
            call(results)
        messages.append(str(error.value))
    assert messages[0].startswith(messages[1])


def test_a_warning_counts_the_rows_of_every_partition_once():
    messages = []
    for results in both("y ~ bs(age, df=4)", family="gamma"):
        with pytest.warns(twopart.ExtrapolationWarning) as heard:
            results.counterfactual({"age": lambda d: d.age + 5})
        (only,) = heard
        messages.append(str(only.message))
    assert messages[0].startswith(messages[1])


def test_what_the_pilot_alone_shows_is_a_lower_bound():
    frame = rows().assign(y=rows()["y"] * (rows()["region"] != "east"))
    with pytest.raises(DataError, match=r"'east' of 'region', in at least \d+ rows"):
        TwoPart.from_formula(FORMULA, split(frame))
    with pytest.raises(twopart.CollinearityError, match=r"'I\(2 \* male\)' is a linear"):
        TwoPart.from_formula("y ~ male + I(2 * male)", split(rows()))
    with pytest.raises(twopart.SeparationError, match="'age'"):
        frame = rows().assign(y=rows()["months"] * (rows()["age"] > 50))
        TwoPart.from_formula("y ~ age", split(frame), family="gamma").fit()
    with pytest.raises(DataError, match="No rows are left"):
        TwoPart.from_formula(FORMULA, split(rows()), subset="age > 200")


@pytest.mark.parametrize("later", [rows()[:2000], spoiled("y", 9.0), spoiled("price", 9.0)])
def test_files_that_change_between_passes_are_noticed(tmp_path, later):
    rows().to_parquet(tmp_path / "rows.parquet")
    model = TwoPart.from_formula(FORMULA, dd.read_parquet(tmp_path), family="gamma")
    later.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(DataError, match="data are changing"):
        model.fit()
    with pytest.raises(DataError, match="data are changing"):
        model.fit(cov_kwds={"groups": "state"})


def first(values, by):
    return values.groupby(by).transform("first")


@pytest.mark.parametrize(
    ("formula", "options", "call"),
    [
        (
            "y ~ price",
            {},
            lambda r: r.counterfactual({"price": lambda d: first(d.price, d.person)}),
        ),
        ("y ~ price", {}, lambda r: r.margins({"price": [2, lambda d: first(d.price, d.person)]})),
        (
            "y ~ price",
            {},
            lambda r: r.margins(by=lambda d: d.groupby("person").y.transform("max") > 0),
        ),
        (
            "y ~ price",
            {},
            lambda r: r.margins(by=lambda d: d.groupby("label").y.transform("max") > 0),
        ),
        ("y ~ price", {}, lambda r: r.margins(by=lambda d: d.age.fillna(d.age.mean()) > 50)),
        (
            "y ~ price",
            {"subset": lambda d: d.groupby(["person", "male"]).y.transform("min") < 9},
            None,
        ),
        ("y ~ price + first(age, person)", {}, None),
    ],
)
def test_functions_of_a_persons_rows_are_refused_where_each_file_holds_one(formula, options, call):
    person = rows().index % 1201
    panel = split(rows().assign(person=person).set_axis(person.rename("label")), (0, 1200, 2400))
    with pytest.raises(SpecificationError, match=r"other rows.*Dask"):
        call(TwoPart.from_formula(formula, panel, family="gamma", **options).fit())


def test_a_continuous_by_has_a_remedy_that_works(fits):
    with pytest.raises(SpecificationError, match=r"over 1,000 values.*pd.cut\(d\['age'\]"):
        both(cuts=(0, 2400), family="gamma")[0].margins(by="age")
    assert_same(*(r.margins(by=lambda d: pd.cut(d["age"], [0, 50, 99])) for r in fits))


def test_survey_codes_are_judged_on_all_the_rows():
    frame = rows().assign(y=rows()["visits"].clip(upper=20))
    frame.loc[[50, 1051, 1052], "y"] = 77
    frame.loc[[7, 1400, 2001, 2002], "y"] = 99
    with pytest.warns(twopart.SpecificationWarning, match=r"is 77, 99 in at least") as heard:
        TwoPart.from_formula("y ~ price", split(frame))
    assert len(heard) == 1
    frame.loc[[300, 301, 1702], "y"] = 90  # neighbours of both, which the pilot need not hold
    TwoPart.from_formula("y ~ price", split(frame))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (split(rows())["y"], {}, "is a Dask Series"),
        (split(rows().query("y > 0"), (0, 500, 1200)), {}, "positive in all rows"),
        (UNREADABLE, {"market": "stat"}, "The market column 'stat' is not"),
        (UNREADABLE, {"subset": "state == '3'"}, "holds numbers"),
    ],
)
def test_slips_are_explained(data, options, message):
    with pytest.raises(DataError, match=message):
        TwoPart.from_formula("y ~ price", data, **options)
