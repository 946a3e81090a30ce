"""Share jobs among the cores, and let Ctrl-C stop them at their next chance."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import xarray as xr

# Shorter calls would only wait for the helper in `meanwhile`.
_LONG_WAIT = 0.2
Result = TypeVar("Result")
Stopping = Callable[[], bool]


def one_blas_thread() -> AbstractContextManager[Any]:
    """Where jobs already fill the cores, BLAS threads would only spin and wait for each other."""
    # JAX loads SciPy's BLAS at its first factorisation, too late for the limit to reach it.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def run_in_threads(
    job: Callable[[Any, Stopping], Any], items: Sequence[Any], workers: int
) -> list[Any]:
    """Return `job(item, stopping)` for each item. A job returns early once `stopping()` is true."""
    stop, futures = threading.Event(), []

    def run(item: Any) -> Any:
        with jax.enable_x64(True):  # The flag belongs to the thread.
            return job(item, stop.is_set)

    with ThreadPoolExecutor(workers) as pool:
        try:
            futures += [pool.submit(run, item) for item in items]
            wait(futures, return_when=FIRST_EXCEPTION)
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
    return [future.result() for future in futures]


def _start_xarray() -> None:
    xr.Variable((), 0.0)


def meanwhile(call: Callable[[], Result]) -> Result:
    """Call XLA, and use a long wait for it to make xarray's first array.

    That imports Dask wherever it is installed, which takes half a second. The thread ends before
    this returns, so that its imports never meet the caller's.
    """
    helper = threading.Timer(_LONG_WAIT, _start_xarray)
    helper.start()
    try:
        return call()
    finally:
        helper.cancel()
        helper.join()
