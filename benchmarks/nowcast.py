"""Nowcasts of US GDP growth for 2005Q1-2019Q4, beside a dynamic factor model and an AR(2).

Usage: python -m benchmarks.nowcast DIR [--draws 200] [--warmup 500] [--thin 4] [--seed 0]
DIR holds fred_md_2024.csv and fred_qd_2024.csv. Each nowcast knows the monthly series up to its
quarter's second month, and GDP up to the quarter before. Every model is refitted every five years.
The table of docs/methods/accuracy.md.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bvarjax as bv
from benchmarks.common import hardware, show, timed
from bvarjax.backtesting.scores import diebold_mariano

MONTHLY = [
    *("INDPRO", "CUMFNS", "PAYEMS", "CE16OV", "UNRATE", "CLAIMSx", "AWHMAN", "W875RX1"),
    *("DPCERA3M086SBEA", "CMRMTSPLx", "RETAILx", "AMDMNOx", "BUSINVx", "HOUST", "PERMIT"),
    *("UMCSENTx", "S&P 500", "CPIAUCSL"),
]
GDP, QUARTERS, REFIT, TARGET = "GDPC1", pd.period_range("2005Q1", "2019Q4", freq="Q"), 20, 1.56


def load(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    monthly = bv.read(folder / "fred_md_2024.csv")[MONTHLY].loc["1985":]
    levels = bv.read(folder / "fred_qd_2024.csv", transform=False)[[GDP]]
    return monthly, 400 * bv.transform(levels, "log-diff").loc["1985":]


def ours(monthly: pd.DataFrame, gdp: pd.DataFrame, **settings: int) -> pd.DataFrame:
    data, span = bv.mixed(monthly, gdp), (QUARTERS[0], QUARTERS[-1])
    result = bv.nowcast_backtest(
        bv.recommended, data, GDP, *span, months=2, lags=0, refit=REFIT, **settings
    )
    print(result, result.fits.to_string(), sep="\n")
    tables = (result.errors(), result.log_score(), result.crps(), result.pit())
    return pd.concat([x[2] for x in tables], axis=1, keys=["error", "log_score", "crps", "pit"])


def normal_scores(laws: list[tuple[float, float]], gdp: pd.DataFrame) -> pd.DataFrame:
    """Score normal nowcasts, given as means and SDs, in closed form."""
    from scoringrules import crps_normal

    (mean, sd), outcome = np.array(laws).T, gdp.loc[QUARTERS, GDP].to_numpy()
    scores = {
        "error": outcome - mean,
        "log_score": stats.norm.logpdf(outcome, mean, sd),
        "crps": crps_normal(outcome, mean, sd, backend="numpy"),
        "pit": stats.norm.cdf(outcome, mean, sd),
    }
    return pd.DataFrame(scores, QUARTERS)


def factor_model(monthly: pd.DataFrame, gdp: pd.DataFrame, order: int) -> pd.DataFrame:
    """Two factors that follow one VAR of this order. The rest are statsmodels' defaults."""
    from statsmodels.tsa.api import DynamicFactorMQ

    laws = []
    for place, quarter in enumerate(QUARTERS):
        last = quarter.asfreq("M")
        known, past = monthly.loc[: last - 1], gdp.loc[: quarter - 1]
        if place % REFIT == 0:
            model = DynamicFactorMQ(known, endog_quarterly=past, factors=2, factor_orders=order)
            fit = now = model.fit(disp=False)
        else:
            now = fit.apply(known, endog_quarterly=past, retain_standardization=True)
        law = now.get_prediction(last, last)
        place_of_gdp = list(law.predicted_mean).index(GDP)
        variance = np.asarray(law.var_pred_mean)[0, place_of_gdp, place_of_gdp]
        laws.append((law.predicted_mean[GDP].iloc[0], np.sqrt(variance)))
    return normal_scores(laws, gdp)


def autoregression(gdp: pd.DataFrame) -> pd.DataFrame:
    laws = []
    for place, quarter in enumerate(QUARTERS):
        past = gdp.loc[: quarter - 1, GDP].to_numpy()
        if place % REFIT == 0:
            lags = np.column_stack([np.ones(len(past) - 2), past[1:-1], past[:-2]])
            slopes, (squares,), *_ = np.linalg.lstsq(lags, past[2:])
            sd = np.sqrt(squares / (len(lags) - 3))
        laws.append((slopes @ [1, past[-1], past[-2]], sd))
    return normal_scores(laws, gdp)


def row(scores: pd.DataFrame, own: pd.DataFrame, seconds: float) -> dict[str, float]:
    """The p-value is Diebold and Mariano's, for the same squared errors as ours."""
    gaps = scores["error"].to_numpy() ** 2 - own["error"].to_numpy() ** 2
    return {
        "RMSE": np.sqrt((scores["error"] ** 2).mean()),
        "p": diebold_mariano(gaps, 0).p_value,
        "mean error": scores["error"].mean(),
        "log score": scores["log_score"].mean(),
        "CRPS": scores["crps"].mean(),
        **{f"in {x}%": ((scores["pit"] - 0.5).abs() <= x / 200).mean() for x in (68, 90)},
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    for name, default in {"draws": 200, "warmup": 500, "thin": 4, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    settings = vars(parser.parse_args())
    monthly, gdp = load(settings.pop("folder"))
    print(hardware(), settings, flush=True)
    runs = {
        "bvarjax": timed(ours, monthly, gdp, **settings),
        "DynamicFactorMQ, VAR(1)": timed(factor_model, monthly, gdp, 1),
        "DynamicFactorMQ, VAR(2)": timed(factor_model, monthly, gdp, 2),
        "AR(2)": timed(autoregression, gdp),
    }
    rows = {name: row(x, runs["bvarjax"][1], seconds) for name, (seconds, x) in runs.items()}
    show(f"The target is an RMSE of at most {TARGET}.", pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()
