import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.families.models import clean, fit, standard
from twopart import plot_estimates, stack
from twopart.base.report.names import average_of, in_words


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def series(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_formulas_are_read_out():
    labels = ["E[cans]", "P(cans > 0)", "E[cans | cans > 0]"]
    words = ["Mean cans", "Probability of any cans", "Mean cans where positive"]
    assert [average_of(label) for label in labels] == words
    assert in_words("intensive.C(region)[T.west]") == "Intensive: region = west"
    assert in_words("first.np.log(tax)") == "First stage: log(tax)"
    assert in_words("rule.exit") == "rule, through exit"
    assert in_words("n_kids.extensive") == "n_kids, extensive margin"


def test_groups_and_models_stand_side_by_side():
    results = standard("TwoPart")
    found = results.elasticity(price="income", by="region")
    ax = found.plot()
    assert ticks(ax) == ["Total", "Extensive margin", "Intensive margin"]
    assert_allclose(series(ax)["north"].get_xdata(), found.params.iloc[3:6])
    assert ticks(found.select("total").plot())[0] == "region = east"
    small = fit("TwoPart", clean(), "income")
    ax = plot_estimates({"small": small, "large": results}, keep=["income", "flag"])
    assert [tick.partition(":")[0] for tick in ticks(ax)] == ["Extensive"] * 2 + ["Intensive"] * 2
    assert_allclose(series(ax)["small"].get_xdata(), small.params.iloc[[1, 3]])
    assert list(series(stack({"small": small, "large": results}).plot())) == ["small", "large"]
    ax = results.plot_coefficients(drop="region")
    assert ticks(ax) == ["income", "flag", "kids"]
    assert_allclose(series(ax)["intensive (gamma)"].get_xdata(), results.params.iloc[-3:])


def test_margins_are_drawn_along_their_grid():
    found = standard("TwoPart").margins({"flag": [0, 1], "income": [3, 1.5, 2]})
    ax = found.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("income", "Mean spend")
    assert_allclose(series(ax)["flag = 1"].get_ydata(), found.params.iloc[[4, 5, 3]])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(found.conf_int().iloc[3:]))


def test_an_event_study_is_zero_at_its_reference_and_raises_no_warning():
    data = clean().assign(treated=lambda d: d.unit % 2)
    data["event"] = np.where(data.treated, data.year - 2004, -1)
    results = fit("TwoPart", data, "C(event) + C(year) + treated")
    found = results.margins({"event": range(-4, 4)}, versus={"event": -1})
    assert found.select("event=-").wald_test().df_denom == 3
    assert found.plot().lines[1].get_xydata()[3].tolist() == [-1, 0]


@pytest.mark.parametrize("own", [True, False])
def test_the_legend_covers_no_data(own):
    found = standard("TwoPart").margins({"income": [1.5, 2, 3]}, by="region")
    ax = found.plot(ax=None if own else plt.subplots()[1])
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.dataLim.transformed(ax.transData))
    assert ax.figure.bbox.contains(*box.min) and ax.figure.bbox.contains(*box.max)
