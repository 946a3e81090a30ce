"""Textbook formulas with dense matrices, for the closed forms to be checked against."""

import numpy as np
from scipy import stats


def regression(data, lags):
    """Return the targets, the regressors and each series' AR residual variance."""
    y = np.asarray(data)
    lagged = [y[lags - lag : -lag] for lag in range(1, lags + 1)]
    x = np.hstack([*lagged, np.ones((len(y) - lags, 1))])
    own = [x[:, [*range(i, x.shape[1] - 1, y.shape[1]), -1]] for i in range(y.shape[1])]
    squares = [np.linalg.lstsq(z, column)[1][0] for z, column in zip(own, y[lags:].T, strict=True)]
    return y[lags:], x, np.array(squares) / len(x)


def lag_precision(s2, lags, tightness, intercept):
    slopes = [lag**2 * s / tightness**2 for lag in range(1, lags + 1) for s in s2]
    return np.diag([*slopes, 1 / intercept])


def update(y, x, mean, precision, df, scale):
    """Return the posterior's (mean, precision, df, scale)."""
    after = precision + x.T @ x
    centre = np.linalg.solve(after, precision @ mean + x.T @ y)
    errors, gap = y - x @ centre, centre - mean
    return centre, after, df + len(y), scale + errors.T @ errors + gap.T @ precision @ gap


def evidence(y, x, *prior):
    """Return log(likelihood x prior / posterior) at the posterior mean, from SciPy's densities."""
    posterior = update(y, x, *prior)
    beta, sigma = posterior[0], posterior[3] / posterior[2]

    def density(mean, precision, df, scale):
        white = np.linalg.cholesky(precision).T @ (beta - mean)
        normal = stats.multivariate_normal.logpdf(white, cov=sigma).sum()
        normal += len(sigma) / 2 * np.linalg.slogdet(precision)[1]
        return normal + stats.invwishart.logpdf(sigma, df, scale)

    likelihood = stats.multivariate_normal.logpdf(y - x @ beta, cov=sigma).sum()
    return likelihood + density(*prior) - density(*posterior)


def assert_white(draws, mean, covariance):
    """Independent draws have this mean and covariance."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert abs(white.mean(1)).max() < 4.5 / np.sqrt(len(draws))
    assert abs(np.cov(white) - np.eye(len(white))).max() < 7 / np.sqrt(len(draws))


def stacked(fit, name):
    values = fit.posterior[name].values
    return values.reshape(-1, *values.shape[2:])
