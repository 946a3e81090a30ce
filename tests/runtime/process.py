"""One process of a two-process run on loopback, with two CPU devices: ADDRESS NUMBER FOLDER."""

import sys
import time
from pathlib import Path

import chex
import jax

import bvarjax as bv
from bvarjax.runtime.machine import hosts
from tests.support import panel, quick_fit

MODEL = bv.VAR(1, bv.Minnesota(), bv.Constant())
RUN = {"draws": 6, "warmup": 4, "chains": 7}

if __name__ == "__main__":
    address, number, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    chex.set_n_cpu_devices(2)
    jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    hosts._ASK_MILLISECONDS = 50
    with hosts.together(True):  # The first process asks many times before the second arrives.
        time.sleep(number)
    options = RUN | {"chain_method": "sharded"}
    quick_fit(MODEL, panel(), **options).save(folder / f"memory{number}.nc")
    quick_fit(MODEL, panel(), folder=folder / "run", **options | {"draws": 3})
    bv.extend(folder / "run", 3, progress=False).save(folder / f"streamed{number}.nc")
    for mistake in [
        lambda: quick_fit(MODEL, panel(seed=number), **options),
        lambda: bv.fit_batch(MODEL, [panel(seed=number)], **options),
        lambda: quick_fit(MODEL, panel(), folder=folder / "run", **options),
        lambda: quick_fit(MODEL, panel(), folder=folder / "other", method="variational", **options),
    ]:
        try:
            mistake()
        except (bv.InputError, bv.SamplingError) as error:
            print(error)
