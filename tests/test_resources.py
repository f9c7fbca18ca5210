import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import invreg
from invreg.core.groups.signs import SignFlips
from invreg.simulation import grid, run_study
from tests.samples import INVARIANCES, sample


def everything(n_jobs):
    names = [f"g{j}" for j in range(80)]
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 81)), columns=["y", *names])
    res = invreg.ols_test("y ~ .", data, n_resamples=299, rng=1, n_jobs=n_jobs)
    sets = {j: names[j % 70 : j % 70 + 1 + j % 9] for j in range(150)}
    by_set = invreg.ols_test_sets("y ~ 1", data, sets, n_resamples=99, rng=1, n_jobs=n_jobs)
    study = run_study(lambda rng, k: {"p": rng.random() ** k}, grid(k=[1, 2]), 60, n_jobs=n_jobs)
    return [
        res.global_test("lasso").null_distribution,
        res.global_test(lambda v, X: np.abs(v @ X).max()).null_distribution,
        by_set.table.iloc[:, :5].to_numpy(),
        study.rate.to_numpy(),
    ]


def test_workers_change_nothing():
    np.testing.assert_equal(everything(2), everything(1))


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing():
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **address) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = everything(-1)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 3
    np.testing.assert_equal(found, everything(1))


@pytest.mark.parametrize("invariance", INVARIANCES)
def test_threads_change_nothing_and_are_given_back(invariance, monkeypatch):
    def table():
        res = invreg.ols_test("y ~ x1", sample(3000), invariance=invariance, n_resamples=499, rng=0)
        return res.summary_frame()

    expected = table()
    monkeypatch.setattr(invreg.heuristics, "THREADS_FROM_CELLS", 0)
    with threadpool_limits(2):
        before = threadpool_info()
        np.testing.assert_allclose(table(), expected, rtol=1e-10)
        assert threadpool_info() == before


@pytest.mark.parametrize("after", range(0, 12, 2))
def test_an_interrupt_leaves_the_results_usable(after, monkeypatch):
    def fit():
        return invreg.ols_test("y ~ x1 + x2", sample(), n_resamples=99, rng=0)

    res, original, calls = fit(), SignFlips._bits, iter(range(after))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SignFlips, "_bits", interrupted)
        res.summary()
        for value in range(10):
            res.partial_test("x1", value)
    assert res.summary().as_text() == fit().summary().as_text()


def test_overlapping_fits_in_threads_give_blas_its_threads_back():
    first_began, second_began, first_done = (threading.Event() for _ in range(3))

    def run(began, wait_for):
        def statistic(v, X):
            began.set()
            assert wait_for.wait(30)
            return abs(v @ X[:, 0])

        invreg.ols_test("y ~ x1", sample(), n_resamples=19).partial_test("x1", statistic=statistic)

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        first = pool.submit(run, first_began, second_began)
        assert first_began.wait(30)
        second = pool.submit(run, second_began, first_done)
        first.result()
        first_done.set()
        second.result()
        assert threadpool_info() == before
