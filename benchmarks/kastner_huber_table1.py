"""Table 1 of Kastner and Huber (2020): median RMSE of the posterior mean over simulated data sets.

Usage: python -m benchmarks.kastner_huber_table1 [--periods 100 250] [--warmup 1000 --draws 2000]
Each cell's data sets run as one vmapped batch.
"""

import argparse
import itertools
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep, with_orders
from bvarjax.inference.gibbs.recipe import recipe
from bvarjax.priors.prior import IndependentPrior
from bvarjax.regression.design import Design
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.machine.memory import cores

DESIGNS = ("sparse", "intermediate", "dense")
# One compiled sweep serves a family of priors: the hyperparameter is put into its state.
FAMILIES = {"DL": bv.DirichletLaplace(), "NG": bv.NormalGamma(), "Minnesota": bv.Minnesota()}


def hyperparameters(layout: Layout) -> dict[tuple[str, str], float]:
    k = layout.regressors
    return {
        ("DL", "1/2"): 0.5,
        ("DL", "1/k"): 1 / k,
        ("DL", "1/K"): 1 / k / layout.series,
        ("NG", "1"): 1.0,
        ("NG", "0.1"): 0.1,
        ("Minnesota", "0.001"): 1e-3,
        ("Minnesota", "0.0001"): 1e-4,
    }


@compiled
def posterior_means(
    prior: IndependentPrior, value: Array, designs: Design, warmup: Array, draws: Array
) -> Float[Array, "set regressor series"]:
    def one(design: Design, key: Array) -> Array:
        kernel = GibbsSweep(prior, bv.FactorSV(1), design)
        kernel = kernel.with_moves(*recipe(kernel, "fast"))
        state = kernel.init(key)
        if hasattr(state.prior, "a"):
            scales = state.prior._replace(a=jnp.full(1, value))
        else:
            # The paper's dummy observations give series j's lag the prior SD value / s_j.
            variances = jnp.append(value**2 / design.variances, 100.0)[:, None]
            scales = state.prior._replace(log_variance=jnp.log(variances) + 0 * state.beta)

        def sweep(number: Array, carry: tuple) -> tuple:
            state = kernel.step(jax.random.fold_in(key, number), carry[0])[0]
            return state, carry[1] + (number >= warmup) * state.beta / draws

        start = (state._replace(prior=scales), jnp.zeros_like(state.beta))
        return jax.lax.fori_loop(0, warmup + draws, sweep, start)[1]

    return eqx.filter_vmap(one)(designs, jax.random.split(jax.random.key(0), len(designs.targets)))


def cells(periods: int, series: int, options: argparse.Namespace) -> dict[tuple, float]:
    layout, found = Layout(series, 1), {}
    for name in options.designs:
        sets = [bv.simulate(name, series, periods + 1, seed) for seed in range(options.sets)]
        values = np.stack([one.data.to_numpy() for one in sets])
        truth = np.stack([one.coefficients.to_numpy().T for one in sets])
        targets, regressors = values[:, 1:], np.stack([layout.design(y)[:-1] for y in values])
        estimates = {}
        if periods > layout.regressors:
            estimates["OLS", ""] = np.linalg.pinv(regressors) @ targets
        with jax.enable_x64(True):
            each = [with_orders(Design.of(y, layout)) for y in values]
            designs = jax.tree.map(lambda *arrays: jnp.stack(arrays), *each)
            counts = np.asarray(options.warmup), np.asarray(options.draws)
            for (family, label), value in hyperparameters(layout).items():
                means = posterior_means(FAMILIES[family], np.asarray(value), designs, *counts)
                estimates[family, label] = np.asarray(means)
        for (family, label), estimate in estimates.items():
            errors = np.sqrt(((estimate - truth) ** 2).mean(axis=(1, 2)))
            if not np.isfinite(errors).all():
                raise bv.SamplingError(f"{family} {label} failed on the {name} design.")
            found[f"{family} {label}".strip(), periods, name, series] = np.median(errors)
    print(f"T={periods}, m={series}: done", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, nargs="+", default=[50, 100, 150, 200, 250])
    parser.add_argument("--series", type=int, nargs="+", default=[10, 20, 50, 100])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--sets", type=int, default=10)
    parser.add_argument("--warmup", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    shapes = sorted(itertools.product(options.periods, options.series), key=np.prod, reverse=True)
    with ThreadPoolExecutor(cores()) as pool:
        parts = list(pool.map(lambda shape: pd.Series(cells(*shape, options)), shapes))
    table = pd.concat(parts).rename_axis(["prior", "T", "design", "m"]).unstack(["design", "m"])
    print(table.sort_index(axis=1)[options.designs].round(4).to_string(na_rep="-"))


if __name__ == "__main__":
    main()
