"""The number of BLAS threads changes a result only by rounding."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import procmix
from procmix.engines.threads import one_blas_thread
from tests.support import numbers


@pytest.mark.parametrize(("engine", "levels", "rows"), [("dense", 250, 450), ("sparse", 600, 6000)])
def test_one_thread_and_two_agree(engine, levels, rows):
    rng = np.random.default_rng(1)
    (a, b), effects = rng.integers(levels, size=(2, rows)), rng.normal(size=(2, levels))
    data = {"a": a, "b": b, "y": rng.normal(effects[0, a] + effects[1, b])}
    program, estimates = "proc mixed data=d covtest; class a b; model y = ; random a b; run;", []
    for threads in (1, 2):
        with threadpool_limits(threads):
            result = procmix.run(program, {"d": data}, engine=engine)
        assert result.exit_status == 0
        estimates.append(numbers(result.table("CovParms"), "Estimate", "StdErr"))
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-9)


def test_the_limit_reaches_a_library_that_was_loaded_later():
    with one_blas_thread():
        pass
    pytest.importorskip("sksparse.cholmod")
    with threadpool_limits(2), one_blas_thread():
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} <= {1}
