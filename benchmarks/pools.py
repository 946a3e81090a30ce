"""Do pools score as well as a model chosen in advance? The tables of docs/methods/accuracy.md.

Usage: python -m benchmarks.pools DIR [--seed 0]
DIR is the --out of `bvarjax backtest configs/backtests/pool.toml`. Origins that it lacks are run.
The errors are a jackknife's over runs of draws, and each replicate learns its weights afresh.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import bvarjax as bv
from bvarjax.analysis.forecast.predictive import RUNS, jackknife_error
from bvarjax.backtesting.pools import FLOOR, FORGETTING, METHODS, Rule, learn
from bvarjax.backtesting.scores import diebold_mariano
from bvarjax.cli.config import load_config, load_data
from bvarjax.cli.model_section import build_model

CONFIG = Path(__file__).parent.parent / "configs" / "backtests" / "pool.toml"
# The first date that is forecast by the winner of the training span.
TRAINED = pd.Period("2005Q1")
ENDS = ("2019Q4", None)


def run(folder: Path, seed: int) -> bv.Backtest:
    config = load_config(CONFIG, {})
    data = load_data(config.data)
    options = {k: x for k, x in config.backtest.items() if k not in ("benchmark", "pool")}
    usual = partial(bv.recommended, data.loc[: pd.Period(options["start"]) - 1])
    models = {name: build_model(table, usual) for name, table in config.models.items()}
    print(f"Recommended: {models['Recommended']!r}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bv.ConvergenceWarning)
        return bv.backtest(models, data, folder=folder / "origins", seed=seed, **options)


def replicates(result: bv.Backtest, horizon: int, scores: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the table of log scores without each run of draws."""
    place, columns = result.horizons.index(horizon), list(range(result.outcomes.shape[1]))

    def without(model: str, date: pd.Period) -> np.ndarray:
        mixture = result.predictions[model][date - horizon].mixtures[place]
        return mixture.log_density_replicates(result.outcomes.loc[date].to_numpy(), columns)

    values = np.array([[without(model, date) for model in scores] for date in scores.index])
    return [pd.DataFrame(values[..., i], scores.index, scores.columns) for i in range(RUNS)]


def leader(scores: pd.DataFrame, origin: pd.Period) -> str:
    """The model with the best record. With no record it is the first, the recommended one."""
    return scores.loc[:origin].sum().idxmax()


def strategies(scores: pd.DataFrame, calendar: pd.Index, horizon: int) -> pd.DataFrame:
    """Return the log scores of the pools, of the choices made in advance, and of the models."""
    known, found = [(x - horizon, x - horizon) for x in scores.index], {}
    for method in METHODS:
        weights = learn(Rule(method, FORGETTING, FLOOR), scores, calendar, known, horizon)
        found[f"{method} pool"] = logsumexp(scores.to_numpy(), axis=1, b=weights.to_numpy())
    found["best record so far"] = [scores.at[x, leader(scores, x - horizon)] for x in scores.index]
    winner = scores[leader(scores, TRAINED - horizon)]
    found["best in training"] = winner.where(scores.index >= TRAINED, scores.iloc[:, 0])
    return pd.DataFrame(found, scores.index).join(scores)


def report(result: bv.Backtest, horizon: int) -> None:
    scores = result.log_score(horizon=horizon)
    tables = [scores, *replicates(result, horizon, scores)]
    whole, *others = (strategies(x, result.outcomes.index, horizon) for x in tables)
    pooled = result.pool("dynamic").log_score(horizon=horizon, model="pool")
    np.testing.assert_allclose(whole["dynamic pool"], pooled)
    print(f"\nHorizon {horizon}. Best in training: {leader(scores, TRAINED - horizon)}.")
    for end in ENDS:
        kept, means = whole.loc[:end], pd.DataFrame([x.loc[:end].mean() for x in others])
        gains = kept.rsub(kept["dynamic pool"], axis=0)
        table = {
            "score": kept.mean(),
            "error": means.apply(jackknife_error, raw=True),
            "dynamic's gain": gains.mean(),
            "its error": means.rsub(means["dynamic pool"], axis=0).apply(jackknife_error, raw=True),
            "p": gains.apply(lambda x: diebold_mariano(x, horizon - 1).p_value, raw=True),
        }
        span = f"{kept.index[0]} to {kept.index[-1]}, {len(kept)} forecasts"
        print(f"\n{span}. Best in hindsight: {scores.loc[:end].mean().idxmax()}.")
        print(pd.DataFrame(table).round(3).to_string())
    print(f"\n{whole.loc['2020Q1':'2021Q2'].T.round(1).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    backtest = run(arguments.folder, arguments.seed)
    print(backtest.convergence)
    for each in backtest.horizons:
        report(backtest, each)
