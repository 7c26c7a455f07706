"""Whatever a release saved opens with its figures. See tests/saved/variants.py."""

import gzip
import importlib
import io
import json
import pickle

import pytest
from numpy.testing import assert_allclose

import twopart
from tests.saved import variants

NAMES = sorted(path.stem for path in variants.FOLDER.glob("*.json"))

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def check(name, asked):
    for key, expected in json.loads((variants.FOLDER / f"{name}.json").read_text()).items():
        found = variants.answer(asked[key])
        if expected and isinstance(expected[0], int | float):
            assert_allclose(found, expected, rtol=1e-6, atol=1e-10, err_msg=key)
        else:
            assert found == expected, key


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("object-")])
def test_saved_results_give_their_figures(name):
    with gzip.open(variants.FOLDER / f"{name}.pickle.gz") as file:
        results = twopart.load(file, names={"damped": variants.damped})
    check(name, variants.questions(results, variants.new_rows(name)))
    assert results.model.endog_names in str(results.summary())
    if not name.startswith("format"):
        buffer = io.BytesIO()
        results.save(buffer)
        again = twopart.load(io.BytesIO(buffer.getvalue()), names={"damped": variants.damped})
        assert str(again.summary()) == str(results.summary())


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("object-")])
def test_pickled_objects_give_their_figures(name):
    with gzip.open(variants.FOLDER / f"{name}.pickle.gz") as file:
        check(name, variants.object_questions(pickle.load(file)))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("twopart.base.design", "Design"),
        ("twopart.base.estimates", "Estimates"),
        ("twopart.base.linalg", "gram"),
        ("twopart.parts.problem", "TwoPartProblem"),
        ("twopart.sisters.nesting", "NestedTest"),
        ("selection.prices", "PriceMixture"),
    ],
)
def test_released_modules_have_their_names(module, name):
    assert getattr(importlib.import_module(module), name).__name__ == name


def test_every_released_module_imports():
    for name in (variants.FOLDER.parent / "released-modules.txt").read_text().split():
        assert not hasattr(importlib.import_module(name), "no_such_name")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("twopart.base.no_such_module")
