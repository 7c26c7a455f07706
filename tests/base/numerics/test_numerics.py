import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from twopart import InferenceWarning
from twopart.base.exceptions import warn
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.linalg import group_grams
from twopart.base.numerics.optimize import maximize
from twopart.base.numerics.parallel import replicate
from twopart.base.vcov.sandwich import repaired

rng = np.random.default_rng(0)


def test_a_row_matrix_acts_as_its_dense_form():
    n = 9000
    x, (a, b, w), codes = rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.integers(4, size=n)
    matrix = RowMatrix(3, [Block(slice(2), a, x), Block(slice(2, 3), b)])
    matrix -= RowMatrix(3, [Block(np.array([2, 0]), b, x)])
    dense = np.column_stack([a * x[:, 0] - b * x[:, 1], a * x[:, 1], b - b * x[:, 0]])
    right = rng.normal(size=(3, 2))
    assert_allclose(matrix.dense(), dense)
    assert_allclose(matrix.total(w), w @ dense)
    assert_allclose(matrix.times(right), dense @ right)
    assert_allclose(matrix.gram(), dense.T @ dense)
    assert_allclose(matrix.by_group(codes, 4, w)[1], (w * (codes == 1)) @ dense)
    assert_allclose(group_grams(x, w, codes, 4)[3], x.T @ (x * (w * (codes == 3))[:, None]))


@pytest.mark.parametrize("units", [(1, 1), (1e-8, 1e8)])
def test_newton_climbs_a_curved_valley_in_any_units(units):
    s = np.array(units)

    def objective(p):
        x = p * s
        return (
            -optimize.rosen(x),
            -optimize.rosen_der(x) * s,
            -optimize.rosen_hess(x) * np.outer(s, s),
        )

    found = maximize(objective, np.array([-1.0, 2.0]) / s)
    assert found.converged
    assert_allclose(found.params * s, 1, rtol=1e-9)
    bounded = maximize(objective, np.zeros(2), upper=np.array([0.5, np.inf]) / s)
    assert bounded.converged and bounded.at_bound.tolist() == [True, False]
    assert_allclose(bounded.params * s, [0.5, 0.25])


def test_a_saddle_or_a_nan_is_not_convergence():
    saddle = maximize(
        lambda p: (p[0] ** 2 - p[1] ** 2, 2 * p * [1, -1], np.diag([2, -2])), np.zeros(2)
    )
    assert not saddle.converged
    assert not maximize(lambda p: (np.nan, p, -np.eye(1)), np.zeros(1)).converged


def test_a_negative_two_way_variance_is_repaired_aloud():
    with pytest.warns(InferenceWarning, match="negative variance"):
        cov = repaired(np.array([[1.0, 0.5], [0.5, -0.1]]))
    assert np.linalg.eigvalsh(cov).min() > -1e-12


def test_tasks_get_their_own_draws_and_their_warnings_come_home():
    def task(item, generator):
        if item % 2:
            warn("odd", InferenceWarning)
        return generator.random()

    runs = []
    for n_jobs in (1, 2):
        with pytest.warns(InferenceWarning, match=r"odd \(3 of 6 runs\)"):
            runs.append(replicate(task, range(6), seed=np.random.default_rng(1), n_jobs=n_jobs))
    assert runs[0] == runs[1] and len(set(runs[0])) == 6
