"""Whatever release 0.1.0 saved opens with its figures. See tests/saved/variants.py."""

import gzip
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
    if name.startswith("pandas3-"):
        pytest.importorskip("pandas", minversion="3")
        pytest.importorskip("pyarrow")
    if name == "typed":
        pytest.importorskip("pytz")  # the time zones of pandas 2
    with gzip.open(variants.FOLDER / f"{name}.pickle.gz") as file:
        results = twopart.load(file, names={"damped": variants.damped})
    check(name, variants.questions(results, variants.new_rows(name)))
    assert results.model.endog_names in str(results.summary())


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("object-")])
def test_pickled_objects_give_their_figures(name):
    with gzip.open(variants.FOLDER / f"{name}.pickle.gz") as file:
        check(name, variants.object_questions(pickle.load(file)))
