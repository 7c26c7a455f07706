"""joblib's backends on one machine give the numbers of the serial run."""

import joblib
import pytest
from numpy.testing import assert_array_equal

from tests.families.models import build, clean, fit


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_a_backend_gives_the_numbers_of_the_serial_run(backend):
    data = clean()
    results = fit("TwoPart", data, "np.log(income)")
    model = build("ProbitSelection", data, "bs(income, df=3)")

    def draws():
        resampled = results.bootstrap(lambda r: r.get_margeff(), reps=7, seed=1)
        return resampled.draws, model.fit_mcmc(draws=600, burn=300, chains=2, seed=1).draws

    serial = draws()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        for found, expected in zip(draws(), serial, strict=True):
            assert_array_equal(found, expected)
