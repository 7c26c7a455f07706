import numpy as np
import pandas as pd
import pytest

from twopart.base.data.complete_cases import Intake
from twopart.base.data.frames import refuse_numeric_text

DATA = pd.DataFrame(
    {
        "x": [1, np.nan, 3, 4, np.nan, 6],
        "s": ["a", "b", " ", "a", None, "b"],
        "w": [1, 1, 1, 0, 1, 3],
    },
    index=list("uvwxyz"),
)


def sample(weights=None, **options):
    intake = Intake(DATA, **options)
    intake.require(["x", "s"])
    return intake.finish(weights)


def test_every_dropped_row_has_its_reasons():
    found = sample("w")
    assert found.dropped.to_dict() == {
        "v": "missing x",
        "w": "missing s",
        "x": "zero weight",
        "y": "missing x, missing s",
    }
    assert list(found.index) == ["u", "z"]
    assert found.weights.tolist() == [0.5, 1.5]
    with pytest.raises(ValueError, match=r"'x' is missing in 2 rows \('v', 'y'\)"):
        sample(missing="raise")


@pytest.mark.parametrize(
    "subset",
    [
        DATA.x > 2,
        (DATA.x > 2)[::-1],
        (DATA.x > 2).to_numpy(),
        DATA.x.astype("Float64") > 2,
        "x > 2",
        list("zwx"),
    ],
)
def test_rows_outside_the_subset_are_not_counted_as_dropped(subset):
    found = sample(subset=subset)
    assert list(found.index) == ["x", "z"]
    assert list(found.dropped.index) == ["w"]


def test_vectors_are_matched_by_label_or_by_position():
    found = sample()
    for spec in ("w", DATA.w[::-1], DATA.w.to_numpy(), [1, 0, 3], lambda frame: frame.w):
        assert found.column(spec, "by").tolist() == [1, 0, 3]
    with pytest.raises(ValueError, match="does not match"):
        found.column(DATA.w.reset_index(drop=True), "by")


@pytest.mark.parametrize(
    "values",
    [
        ["1,5", "2,25", "3"],
        ["$3.20", "$1,200.00", "$4"],
        ["1.5", ".", ".", ".", "2"],
        [1.5, "n/a", 2],
        ["12%", "7 %", "3,5 €"],
        ["1", "2", "3", "refused"],
    ],
)
def test_text_that_is_really_numbers_is_refused(values):
    with pytest.raises(ValueError, match=r"'v' is text that looks like numbers.*C\(v\)"):
        refuse_numeric_text(pd.Series(values, name="v"))


@pytest.mark.parametrize("values", [["18-24", "25-34", "65+"], ["a1", "b2"], ["none", "some", "3"]])
def test_labels_are_not_taken_for_numbers(values):
    assert refuse_numeric_text(pd.Series(values, name="v")) is None
