"""`bvarjax run` with no options, on the files that people download and on the bundled panels.

    python -m benchmarks.downloads FOLDER

FOLDER holds the FILES. Every run compiles its sampler, and sampling is cut off after 270 seconds.
The yardstick of `benchmarks.speed` is timed before and after each run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, show
from benchmarks.speed import yardstick_ms

FILES = ["fred_qd_2024", "fred_qd_2015", "vintages/2026-02", "fred_md_2026-02"]
FILES += ["world/uk_md", "world/gvar_panel"]
COMMAND = [sys.executable, "-m", "bvarjax", "run", "--max-seconds", "270"]
BUNDLED = ["us_quarterly", "us_monthly"]
SHAPE = pd.DataFrame(index=range(224), columns=range(215))


def measure(source: Path, seed: int, scratch: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        out, before, began = Path(name, "out"), yardstick_ms(SHAPE, 1), time.perf_counter()
        subprocess.run(
            [*COMMAND, source, "--out", out, "--seed", str(seed)],
            env=os.environ | {"BVARJAX_CACHE": str(Path(name, "compiled"))},
            check=True,
            capture_output=True,
        )
        seconds, table = time.perf_counter() - began, pd.read_csv(out / "diagnostics.csv")
        return {
            "seconds": seconds,
            "yardsticks": 2000 * seconds / (before + yardstick_ms(SHAPE, 1)),
            "MB": sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6,
            "sweeps": bv.load(out / "fit.nc").settings.sweeps,
            "highest R-hat": table.rhat.max(),
            "lowest ESS": table[["ess_bulk", "ess_tail"]].min(axis=None),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=FILES + BUNDLED, choices=FILES + BUNDLED)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.data:
        with tempfile.TemporaryDirectory() as scratch:
            source = arguments.folder / f"{name}.csv"
            if name in BUNDLED:
                source = Path(scratch, "bundled.toml")
                source.write_text(f'data.dataset = "{name}"\n')
            rows = {seed: measure(source, seed, Path(scratch)) for seed in arguments.seeds}
        show(name, pd.DataFrame(rows).T.rename_axis("seed"), 3)


if __name__ == "__main__":
    main()
