"""The papers' algorithms in plain SciPy, written with care: BLAS, LAPACK and banded solves."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, signal, special
from scipy.linalg import blas, lapack

from bvarjax.data.layout import Layout, ar_variances
from bvarjax.priors.conjugate.subspace_grid import MAX_FACTORS, OMEGA, THETA


def _regression(values: np.ndarray, lags: int) -> tuple[np.ndarray, ...]:
    """Return the targets, regressors, AR variances, and the lags' precision at tightness 1."""
    layout, variances = Layout(values.shape[1], lags), ar_variances(values, lags)
    pattern = layout.lag[:-1, 0] ** 2 * np.tile(variances, lags)
    return values[lags:], layout.design(values)[:-1], variances, pattern


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    return lapack.dpotrf(matrix, lower=1)[0]


def _log_det(root: np.ndarray) -> float:
    return 2 * np.log(root.diagonal()).sum()


def subspace_grid(values: np.ndarray, lags: int) -> np.ndarray:
    """Factorise at each point, with every cross product that can be shared computed once."""
    y, x, variances, pattern = _regression(values, lags)
    xx, xy, yy = x.T @ x, x.T @ y, y.T @ y + np.diag(variances)
    loadings = np.linalg.svd(x, full_matrices=False)[0].T @ x
    (periods, series), diagonal = y.shape, np.diag_indices(len(xx))
    logs = np.empty((MAX_FACTORS, len(OMEGA), len(THETA)))
    for q in range(MAX_FACTORS):
        rest = xx - loadings[: q + 1].T @ loadings[: q + 1]
        for i, j in np.ndindex(logs.shape[1:]):
            prior = OMEGA[i] / (1 - OMEGA[i]) * rest
            prior[diagonal] += np.append(pattern / THETA[j] ** 2, 1e-10)
            root = _cholesky((prior + xx).T)
            half = blas.dtrsm(1.0, root, xy, lower=1)
            scale = _cholesky(blas.dsyrk(-1.0, half, 1.0, yy.T, trans=1, lower=1))
            logs[q, i, j] = series * (_log_det(_cholesky(prior.T)) - _log_det(root)) / 2
            logs[q, i, j] -= (len(pattern) + series + 1 + periods) * _log_det(scale) / 2
    return logs


def _draw_path(
    rng: np.random.Generator, h: np.ndarray, squares: np.ndarray, n: int, rho: float, var: float
) -> np.ndarray:
    """Chan's accept-reject Metropolis-Hastings step, with a warm-started Newton search."""
    bands = np.full((2, len(h)), [[(1 + rho**2) / var], [-rho / var]])
    bands[0, [0, -1]] = 1 / var
    mode, change = h, 1.0
    while change > 1e-3:
        curvature = squares * np.exp(-mode) / 2
        root = lapack.dpbtrf(bands + curvature * [[1], [0]], lower=1)[0]
        centre, mode = mode, lapack.dpbtrs(root, curvature * (1 + mode) - n / 2, lower=1)[0]
        change = abs(mode - centre).max()

    def excess(path: np.ndarray) -> float:
        gap = path - centre
        return -curvature @ (np.exp(-gap) - 1 + gap - gap**2 / 2) - np.log(3)

    while True:
        noise = rng.standard_normal((len(h), 1))
        new = mode + lapack.dtbtrs(root, noise, uplo="L", trans="T")[0][:, 0]
        if np.log(rng.random()) < excess(new):
            return new if np.log(rng.random()) < max(excess(new), 0) - max(excess(h), 0) else h


def _metropolis(
    rng: np.random.Generator,
    density: Callable[[float], float],
    old: float,
    bounds: tuple[float, float],
    step: float | None,
) -> float:
    """Take a random-walk `step` or, with None, propose from the normal fitted at the mode."""
    if step is None:
        options = {"bounds": bounds, "method": "bounded", "options": {"xatol": 1e-3}}
        best = optimize.minimize_scalar(lambda x: -density(x), **options)
        curvature = -(density(best.x + 1e-3) + density(best.x - 1e-3) + 2 * best.fun) / 1e-6
        new = rng.normal(best.x, max(curvature, 1e-2) ** -0.5)
        tilt = max(curvature, 1e-2) * ((new - best.x) ** 2 - (old - best.x) ** 2) / 2
    else:
        new, tilt = rng.normal(old, step), 0.0
    inside = bounds[0] < new < bounds[1]
    return new if inside and np.log(rng.random()) < density(new) - density(old) + tilt else old


def csv_t_ma(values: np.ndarray, lags: int, draws: int, walk: bool) -> list[dict]:
    """Chan's CSV-t-MA sampler. With `walk`, it takes our random-walk steps for the MA coefficient
    and the degrees of freedom, in place of his searches for their modes."""
    rng, (y, x, variances, pattern) = np.random.default_rng(0), _regression(values, lags)
    (periods, n), k = y.shape, x.shape[1]
    data, prior = np.hstack([x, y]), np.diag(np.r_[pattern / 0.04, 0.01, variances])
    h, mixing, rho, var, df, psi, kept = (
        np.zeros(periods),
        np.ones(periods),
        0.9,
        0.05,
        10.0,
        0.0,
        [],
    )

    def start(psi: float) -> np.ndarray:
        return np.r_[1 + psi**2, np.ones(periods - 1)]

    def innovation_squares(errors: np.ndarray, psi: float) -> np.ndarray:
        return (signal.lfilter([1], [1, psi], errors) ** 2).sum(0) / start(psi)

    def psi_density(lengths: Callable, scale: np.ndarray, psi: float) -> float:
        return -(n * np.log1p(psi**2) + (lengths(psi) / scale).sum() + psi**2) / 2

    def df_density(squares: np.ndarray, df: float) -> float:
        constant = special.gammaln((df + n) / 2) - special.gammaln(df / 2) - n / 2 * np.log(df)
        return periods * constant - (df + n) / 2 * np.log1p(squares / df).sum()

    for _ in range(draws):
        scale = np.exp(h) * mixing
        white = signal.lfilter([1], [1, psi], data, axis=0) / np.sqrt(scale * start(psi))[:, None]
        root = _cholesky(blas.dsyrk(1.0, white.T, 1.0, prior, lower=1))
        bartlett = np.tril(rng.standard_normal((n, n)), -1)
        bartlett[np.diag_indices(n)] = np.sqrt(rng.chisquare(periods + 4 + np.arange(n)))
        sigma = blas.dtrsm(1.0, bartlett, root[k:, k:], side=1, lower=1)
        half = root[k:, :k].T + rng.standard_normal((k, n)) @ sigma.T
        beta = blas.dtrsm(1.0, root[:k, :k], half, lower=1, trans_a=1)

        errors = blas.dtrsm(1.0, sigma, (y - x @ beta).T, lower=1)
        lengths = functools.cache(functools.partial(innovation_squares, errors))
        density = functools.partial(psi_density, lengths, scale)
        psi = _metropolis(rng, density, psi, (-1, 1), 2 / np.sqrt(y.size) if walk else None)
        raw = lengths(psi)

        h = _draw_path(rng, h, raw / mixing, n, rho, var)
        total = (1 - rho**2) * h[0] ** 2 + ((h[1:] - rho * h[:-1]) ** 2).sum()
        var = (0.04 + total / 2) / rng.gamma(5 + periods / 2)
        precision = 25 + h[1:-1] @ h[1:-1] / var
        new = rng.normal((22.5 + h[1:] @ h[:-1] / var) / precision, precision**-0.5)
        rho = new if rng.random() ** 2 * (1 - rho**2) < 1 - new**2 else rho

        squares = raw * np.exp(-h)
        df = _metropolis(
            rng, functools.partial(df_density, squares), df, (2, 50), 2 if walk else None
        )
        mixing = (df + squares) / rng.chisquare(df + n, periods)
        kept.append({"beta": beta, "sigma": sigma, "h": h, "psi": psi, "df": df})
    return kept


def pypi_bvar(data: pd.DataFrame, lags: int, draws: int) -> None:
    """Run the PyPI package `bvar`, with both dummy priors: the mode, then the draws."""
    import bvar

    model = bvar.BVAR(lags, bvar.NaturalConjugate(), stationary=False, random_state=0)
    model.optimise_hyperparameters(data)
    model.sample(data, N_draws=draws, progressbar=False)
