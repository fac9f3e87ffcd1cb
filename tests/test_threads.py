"""The use of cores, and reports of progress."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from agreement import simulated
from threadpoolctl import threadpool_info, threadpool_limits

import quadmix as qm
from quadmix import progress, threads
from quadmix.fitting import time_forecast

DATA = simulated(rows=90, levels=9).assign(yes=lambda d: d.y > d.y.median())


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_has_one_thread_during_a_fit_and_the_users_afterwards():
    seen = []

    def watched(x):
        seen.append(blas_threads())
        return x

    qm.fit("y ~ x", DATA)
    before = blas_threads()
    with ThreadPoolExecutor(3) as pool:
        fits = [pool.submit(qm.fit, "y ~ f(x) + (1|g)", DATA, context={"f": watched}) for _ in range(6)]
    with pytest.raises(qm.QuadmixError):
        qm.fit("y ~ missing", DATA)
    assert blas_threads() == before
    assert seen and all(counts <= {1} for counts in seen)
    assert all(fit.result().mean.equals(fits[0].result().mean) for fit in fits)


def test_the_answer_does_not_depend_on_the_cores():
    means = []
    for cores in (1, 2):
        with threadpool_limits(cores):
            fit = qm.fit("yes ~ x + (1|g) + (1|h) + (1|g:h) + (0 + x|h)", DATA, family="binomial", tol=0.1)
            means.append(fit.mean)
    np.testing.assert_allclose(*means, rtol=1e-9)


def test_parallel_results_come_in_order_and_errors_reach_the_caller():
    with threadpool_limits(2), progress.working():
        assert list(threads.in_parallel(abs, range(-20, 0))) == list(range(20, 0, -1))
        with pytest.raises(ZeroDivisionError):
            list(threads.in_parallel(lambda number: 1 / number, range(-3, 3)))


def test_a_log_gets_occasional_lines_with_the_time_left(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.working():
        for _ in progress.batches(100, 1, "Counting"):
            now[0] += 1
    lines = capsys.readouterr().err.splitlines()
    assert lines == [
        f"quadmix: Counting, {n}/100; {n} s so far, about {100 - n} s left" for n in (20, 50, 80)
    ]


@pytest.mark.parametrize(("seconds", "shown"), [(30, None), (300, None), (300, False)])
def test_a_long_fit_says_so_at_the_start(seconds, shown, monkeypatch, capsys):
    monkeypatch.setattr(time_forecast, "expected_seconds", lambda *_: seconds)
    qm.fit("y ~ x + (x|g)", DATA, progress=shown, tol=0.05)
    said = capsys.readouterr().err
    assert bool(said) == (seconds > 60 and shown is None)
    assert not said or ("about 5 min" in said and "tol=0.2" in said and "||" in said)
