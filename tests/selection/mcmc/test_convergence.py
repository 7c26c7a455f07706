import numpy as np
import pytest
from scipy.signal import lfilter

from selection.mcmc import convergence


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 20), (4, 1001)])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("ties", [False, True])
def test_diagnostics_equal_arviz(shape, memory, ties):
    az = pytest.importorskip("arviz")
    draws = lfilter([1], [1, -memory], np.random.default_rng(1).standard_t(3, shape))
    if ties:  # as a Metropolis chain leaves them
        draws[:, 1::3] = draws[:, :-1:3]
    data = az.convert_to_dataset({"x": draws})
    for ours, theirs in [
        (convergence.rhat, az.rhat(data)),
        (convergence.ess_bulk, az.ess(data, method="bulk")),
        (convergence.ess_tail, az.ess(data, method="tail", prob=(0.05, 0.95))),
        (convergence.mcse, az.mcse(data, method="mean")),
    ]:
        assert ours(draws) == pytest.approx(float(theirs["x"]), rel=1e-9), ours.__name__
