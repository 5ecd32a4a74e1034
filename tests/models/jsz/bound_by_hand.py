"""The bounded model in plain loops, with the diagonal form of the Q dynamics and SciPy's root finder."""

import numpy as np
from scipy import optimize, stats


def forwards(rate, slope, mu, phi, sigma, horizon, per_year=12):
    """Return a, b and s of the one-period forward rates."""
    rows, b, total, variance = [], np.array(slope, float), 0 * slope, 0.0
    for _ in range(horizon):
        rows.append(
            (rate + mu @ total - np.sum((total @ sigma) ** 2) / (200 * per_year), b, np.sqrt(variance))
        )
        total, variance, b = total + b, variance + np.sum((b @ sigma) ** 2), b @ phi
    return [np.array(each) for each in zip(*rows, strict=True)]


def means(values, periods):
    return np.array([values[:n].mean(axis=0) for n in periods])


def yields(loadings, state, bound, periods, covariance=None):
    a, b, s = loadings
    s = np.maximum(s if covariance is None else np.sqrt(s**2 + np.diag(b @ covariance @ b.T)), 1e-14)
    z = (a + b @ state - bound) / s
    return means(bound + s * (z * stats.norm.cdf(z) + stats.norm.pdf(np.clip(z, -40, 40))), periods)


def pricing(params, weights, periods):
    """Return the short rate's two loadings and the Q dynamics, for the portfolios of the Gaussian yields."""
    size, phi = len(weights), np.diag(params["phi_q"])
    mu, ones, horizon = params["k_inf"] * np.eye(size)[0], np.ones(size), max(periods)
    rotation = weights @ means(forwards(0, ones, mu, phi, 0 * phi, horizon)[1], periods)
    inverse = np.linalg.inv(rotation)
    shift = weights @ means(forwards(0, ones, mu, phi, inverse @ params["sigma"], horizon)[0], periods)
    transition = rotation @ phi @ inverse
    return -ones @ inverse @ shift, ones @ inverse, rotation @ mu + shift - transition @ shift, transition


def log_likelihood(params, weights, periods, observed, bounds):
    """Return the log density by date, and the shadow factors."""
    rate, slope, mu, phi = pricing(params, weights, periods)
    loadings, states, densities = forwards(rate, slope, mu, phi, params["sigma"], max(periods)), [], []
    for row, bound in zip(observed, bounds, strict=True):

        def portfolios(state, bound=bound):
            return weights @ yields(loadings, state, bound, periods)

        found = optimize.root(
            lambda state, row=row: portfolios(state) - weights @ row, weights @ row, tol=1e-13
        )
        assert np.abs(found.fun).max() < 1e-9
        errors, count = row - yields(loadings, found.x, bound, periods), len(row) - len(weights)
        density = (
            -(count * np.log(2 * np.pi * params["sigma_e"] ** 2) + errors @ errors / params["sigma_e"] ** 2)
            / 2
        )
        if states:
            steps = 1e-6 * np.eye(len(weights))
            jacobian = [(portfolios(found.x + each) - portfolios(found.x - each)) / 2e-6 for each in steps]
            mean = mu + params["lambda0"] + (phi + params["lambda1"]) @ states[-1]
            density += stats.multivariate_normal.logpdf(found.x, mean, params["sigma"] @ params["sigma"].T)
            density -= np.linalg.slogdet(jacobian)[1]
        states.append(found.x)
        densities.append(density)
    return np.array(densities), np.array(states)
