"""Bootstraps and chains on a real local cluster equal the serial run."""

import joblib
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_array_equal

from tests.families.models import build, clean, fit


def test_a_cluster_gives_the_numbers_of_the_serial_run():
    data = clean()
    fits = [fit(name, data, "np.log(income)") for name in ("TwoPart", "Heckman", "EntryExit")]
    model = build("ProbitSelection", data, "bs(income, df=3)")
    jobs = [
        lambda n, r=r: r.bootstrap(lambda b: b.get_margeff(), reps=6, seed=1, n_jobs=n)
        for r in fits
    ]
    jobs.append(lambda n: model.fit_mcmc(draws=600, burn=300, chains=2, seed=1, n_jobs=n))
    serial = [job(1).draws for job in jobs]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        for job, expected in zip(jobs, serial, strict=True):
            with get_task_stream() as stream:
                assert_array_equal(job(-1).draws, expected)
            assert len(stream.data) >= 2
