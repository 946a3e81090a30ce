"""Tables 1 and 2 of Huber and Koop (2023): what the subspace priors learn from simulated data.

Usage: python -m benchmarks.huber_koop_tables [--replications 100]
"""

import argparse
import itertools

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.priors.conjugate.conjugate import ConjugateData
from bvarjax.regression.design import Design


def estimates(data: pd.DataFrame) -> dict[tuple[str, str], float]:
    """Return each variant's posterior median of q and mean of omega."""
    design, found = Design.of(data.to_numpy(), Layout(data.shape[1], 1)), {}
    for family in ("Minn", "Flat"):
        priors = [bv.Subspace(family + digit, learn_wishart=False) for digit in "01"]
        grids = [prior.prepare(design) for prior in priors]
        scores = priors[0].grid_scores(ConjugateData(design, prepared=grids[0]), [])
        for prior, grid in zip(priors, grids, strict=True):
            weights = softmax(np.asarray(scores + grid.log_prior))
            found["q", prior.variant] = 1 + (weights.sum((1, 2)).cumsum() < 0.5).sum()
            found["omega", prior.variant] = weights.sum((0, 2)) @ prior.omega
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    seeds, rows = range(parser.parse_args().replications), {}
    with jax.enable_x64(True):
        for series, factors in itertools.product((30, 60, 120), (1, 3, 6, 8, None)):
            design = "factor" if factors else "var"
            sets = (bv.simulate(design, series, 501, seed, factors=factors).data for seed in seeds)
            rows[f"q={factors}" if factors else "VAR", series] = pd.DataFrame(
                map(estimates, sets)
            ).mean()
    print(pd.DataFrame(rows).T.sort_index().sort_index(axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
