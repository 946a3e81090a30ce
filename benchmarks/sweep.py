"""Where a sweep's time goes, and how its time and memory grow with the model.

Usage: python -m benchmarks.sweep FRED_QD.csv [--plot scaling.png] [--only shares mixing scaling].
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import bvarjax as bv
from benchmarks.common import hardware, load_panel, show, timed, worker
from benchmarks.simulated import sparse_var
from bvarjax.analysis.diagnostics.verdicts import mixing_table
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.pairs import engine_of
from bvarjax.models.plan import FitPlan
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.sweeps import start_chain

MODEL = bv.VAR(1, bv.DirichletLaplace("1/k"), bv.FactorSV(4))
SWEEPS = 16
# So many of the slowest series are followed for so many sweeps, in windows of this length.
SLOWEST, FOLLOWED, WINDOW = 12, 1200, 40
SIZES = {
    "more series, at T = 250": [(series, 250) for series in (125, 250, 500, 1000)],
    "larger T, at 125 series": [(125, periods) for periods in (250, 550, 1100, 2200)],
}


def compile_call(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], int]:
    """Return the compiled call, and the bytes of its arguments, results and temporary arrays."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    lowered = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).lower(arrays)
    program = lowered.compile(bv.compiler_options())
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return lambda: jax.block_until_ready(program(arrays)), held


def median_ms(calls: dict[Any, Callable[[], Any]], rounds: int) -> pd.Series:
    """Take the calls in turn, so that they meet the same noise. Each is timed on its second run."""
    rows = [
        {name: (call(), timed(call)[0])[1] for name, call in calls.items()} for _ in range(rounds)
    ]
    return 1000 * pd.DataFrame(rows).median()


def started(data: pd.DataFrame, model: Any = MODEL) -> tuple[GibbsSweep, Any]:
    problem, settings = model.problem(model.sample(data)), Settings(1, 0, 1, 1, 0, sampler="fast")
    sweep: Any = engine_of(problem).chains(problem, settings).build()
    return sweep, eqx.filter_jit(GibbsSweep.init)(sweep, jax.random.key(0))


def move_ms(sweep: GibbsSweep, state: Any) -> pd.Series:
    """Time each move as a compiled call of its own, from a position that is worked out already."""
    key = jax.random.key(1)
    position, calls = sweep.at(state, jax.random.key(2)), {}
    for move in sweep.moves:
        calls[move.name] = compile_call(several_moves, move, key, position)[0]
    return median_ms(calls, 20) / SWEEPS


def several_moves(move: bv.Move, key: Any, position: bv.Position) -> Any:
    """Some moves act only now and then, so each call has several keys."""

    def once(key: Any) -> Any:
        return move.step(key, position._replace(luck=jax.random.fold_in(key, 0)))[0].state

    return jax.lax.map(once, jax.random.split(key, SWEEPS))


def shares(options: argparse.Namespace) -> None:
    data = load_panel(options.data)
    models = {f"lags={n}": bv.VAR(n, MODEL.prior, MODEL.covariance) for n in (1, 5)}
    with jax.enable_x64(True):
        table = pd.DataFrame(
            {name: move_ms(*started(data, model)) for name, model in models.items()}
        )
    show("Per cent of a sweep", 100 * table / table.sum(), 0)


def forecast_moves(sweep: GibbsSweep, state: Any, warmup: int, count: int) -> Any:
    """Return the newest fitted values after each move, by sweep, move and series."""

    def once(state: Any, number: Any) -> tuple[Any, Any]:
        luck, *keys = bv.kernels.split(jax.random.fold_in(jax.random.key(1), number), 99)
        position, values = sweep.at(sweep.prepared(number, state), luck), []
        for key, move in zip(keys, sweep.moves, strict=False):
            position = move.step(key, position)[0]
            values.append(-position.residuals[-2])  # The last period may have missing values.
        return position.state, jax.numpy.stack(values)

    return jax.lax.scan(once, state, np.arange(warmup + count))[1][warmup:]


def mixing(options: argparse.Namespace) -> None:
    """Split the distance that the slowest fitted values cover in many sweeps among the moves."""
    data = bv.read(options.data)
    plan = FitPlan.of(bv.recommended(data), data, until="converged")
    with jax.enable_x64(True):
        sweep: Any = engine_of(plan.problem).chains(plan.problem, plan.settings).build()
        state = start_chain(sweep, np.asarray(0), np.asarray(0))[1]
        run = partial(forecast_moves, warmup=plan.settings.warmup, count=FOLLOWED)
        values = np.asarray(compile_call(run, sweep, state)[0]())
        times = move_ms(sweep, state)
    ess = mixing_table(values[None, :, -1], pd.RangeIndex(values.shape[2])).ess_bulk
    values = values[..., ess.nsmallest(SLOWEST).index]
    steps = np.diff(values.reshape(-1, SLOWEST), axis=0, prepend=values[:1, 0])
    covered = steps.reshape(values.shape).cumsum(axis=0)
    covered = covered[WINDOW:] - covered[:-WINDOW]
    total = covered.sum(axis=1, keepdims=True)
    share = ((covered * total).sum(axis=0) / (total**2).sum(axis=0)).mean(axis=1)
    table = pd.DataFrame({"time": times / times.sum(), "distance": share})
    show(f"Per cent of the time, and of the distance in {WINDOW} sweeps", 100 * table, 0)


def several_sweeps(kernel: GibbsSweep, key: Any, state: Any) -> Any:
    """As in a fit, one call's working memory serves many sweeps."""
    keys = jax.random.split(key, SWEEPS)
    return jax.lax.scan(lambda state, key: (kernel.step(key, state)[0], None), state, keys)[0]


def scaling(options: argparse.Namespace) -> None:
    with jax.enable_x64(True):
        calls, held = {}, {}
        for size in dict.fromkeys(size for sizes in SIZES.values() for size in sizes):
            kernel, state = started(sparse_var(*size).data)
            calls[size], held[size] = compile_call(several_sweeps, kernel, jax.random.key(1), state)
        times = median_ms(calls, 5) / SWEEPS
    table = pd.DataFrame({"ms": times.to_numpy(), "MB": np.array(list(held.values())) / 1e6})
    table.index = pd.MultiIndex.from_tuples(calls, names=["series", "T"])
    table["work"] = [(periods - 1) * series * (series + 1) for series, periods in calls]
    per_unit = {
        "ns a unit": 1e6 * table.ms / table.work,
        "bytes a unit": 1e6 * table.MB / table.work,
    }
    show("One sweep; a unit of work is T x series x regressors", table.assign(**per_unit), 2)
    if options.plot:
        plot(table).savefig(options.plot, dpi=110)


def plot(table: pd.DataFrame) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    titles = {"ms": "Time of a sweep (ms)", "MB": "Memory of a sweep (MB)"}
    for axes, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        first, span = table.iloc[0], table.work.agg(["min", "max"])
        axes.loglog(
            span, first[column] * span / first.work, "--", color="grey", label="in proportion"
        )
        for axis, (label, sizes) in enumerate(SIZES.items()):
            rows = table.loc[sizes]
            (line,) = axes.plot(rows.work, rows[column], "o-", label=label)
            for size, row in rows.iloc[1:].iterrows():
                place = {"xytext": [(-4, -14), (-26, 7)][axis], "textcoords": "offset points"}
                axes.annotate(
                    f"{size[axis]:,}",
                    (row.work, row[column]),
                    color=line.get_color(),
                    fontsize=8,
                    **place,
                )
        axes.set(title=title, xlabel="T x series x regressors")
        axes.margins(0.12)
        axes.legend(frameon=False)
    return figure


def main() -> None:
    parts = {part.__name__: part for part in (shares, mixing, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a FRED-QD file")
    parser.add_argument("--plot", type=Path, help="where to draw the scaling")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    print(hardware(), flush=True)
    with worker(1) as one_core:
        for name in options.only:
            one_core.submit(parts[name], options).result()


if __name__ == "__main__":
    main()
