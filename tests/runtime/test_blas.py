import threading

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from tbfa_jax.runtime.threads import one_blas_thread
from tests.helpers import run_python


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_threads_return_after_an_error_and_overlapping_calls():
    inside, may_leave = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            inside.set()
            may_leave.wait(10)

    with threadpool_limits(2):
        thread = threading.Thread(target=other)
        with pytest.raises(KeyError), one_blas_thread():
            thread.start()
            inside.wait(10)
            during = threads()
            raise KeyError
        may_leave.set()
        thread.join()
        assert (during, threads()) == ({1}, {2})


def test_the_extra_is_optional():
    script = """
import sys
sys.modules["threadpoolctl"] = None
from tbfa_jax.runtime.threads import one_blas_thread
with one_blas_thread():
    print("ran")
"""
    assert run_python(script).stdout == "ran\n"
