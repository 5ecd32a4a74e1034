"""The three models in plain NumPy, written from their formulas and sharing no code with the library."""

import dataclasses
import functools

import numpy as np
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

MONTHS = {"monthly": 1, "quarterly": 3}
PARTS = ["fitted", "risk_neutral", "term_premium"]


@dataclasses.dataclass
class Affine:
    """One draw. A rate is a vector of loadings on (1, factors), and `q` and `p` move that state a step."""

    short_rate: np.ndarray
    q: np.ndarray
    p: np.ndarray
    sigma: np.ndarray
    months: float = 1
    has_convexity: bool = True

    def rate(self, start, end, measure="q"):
        """Return a forward rate between two horizons in months: the mean of its one-period rates."""
        first, last = round(start / self.months), round(end / self.months)
        expected = [self.short_rate]
        for _ in range(last - 1):
            expected.append(expected[-1] @ getattr(self, measure))
        forwards = np.array(expected)
        if self.has_convexity:
            exposure = (np.cumsum(forwards, axis=0) - forwards)[:, 1:] @ self.sigma
            forwards[:, 0] -= (exposure**2).sum(axis=1) / 2 * self.months / 1200
        return forwards[first:].mean(axis=0)

    def parts(self, start, end):
        """Return the fitted rate, the risk-neutral rate and the premium, as rows."""
        fitted, neutral = self.rate(start, end, "q"), self.rate(start, end, "p")
        return np.array([fitted, neutral, fitted - neutral])

    def yields(self, maturities):
        return np.array([self.rate(0, months) for months in maturities])

    def ahead(self, months):
        """Return the matrix that gives the expected state, and the covariance of the factors about it."""
        powers = [np.linalg.matrix_power(self.p, lag) for lag in range(round(months / self.months) + 1)]
        shocks = np.hstack([power[1:, 1:] @ self.sigma for power in powers[:-1]])
        return powers[-1], shocks @ shocks.T

    def excess_return(self, maturity, horizon):
        """Return the loadings of a bond's expected excess return, and the surprise's standard deviation."""
        (bought, sold, safe), left = self.yields([maturity, maturity - horizon, horizon]), maturity - horizon
        forward, covariance = self.ahead(horizon)
        expected = (maturity * bought - left * sold @ forward) / horizon - safe
        return expected, left / horizon * np.sqrt(sold[1:] @ covariance @ sold[1:])

    @functools.cached_property
    def long_run_covariance(self):
        return linalg.solve_discrete_lyapunov(self.p[1:, 1:], self.sigma @ self.sigma.T)

    @property
    def largest_root(self):
        return np.abs(np.linalg.eigvals(self.p[1:, 1:])).max()


def step(intercept, transition):
    """Return the matrix that takes (1, factors) to its expected value a period later."""
    return np.vstack([np.eye(len(transition) + 1)[0], np.column_stack([intercept, transition])])


def states(factors):
    return np.column_stack([np.ones(len(factors)), factors])


def jsz(model, params):
    """Rotate the diagonal form, whose short rate is the sum of its states, to the factors W y."""
    months, roots = MONTHS[model.panel.frequency], np.asarray(params["phi_q"])
    periods = np.array(model.maturities) // months
    bonds = (1 - roots ** np.arange(periods[-1] + 1)[:, None]) / (1 - roots)
    rotation = model.weights @ (bonds[periods] / periods[:, None])
    convexity = ((bonds @ np.linalg.solve(rotation, params["sigma"])) ** 2).sum(axis=1) / 2 * months / 1200
    intercepts = np.cumsum(params["k_inf"] * bonds[:, 0] - convexity)[periods - 1] / periods
    to_factors = step(model.weights @ intercepts, rotation)
    to_latent, size = np.linalg.inv(to_factors), len(roots)
    q = to_factors @ step(params["k_inf"] * np.eye(size)[0], np.diag(roots)) @ to_latent
    prices = np.vstack([np.zeros(size + 1), np.column_stack([params["lambda0"], params["lambda1"]])])
    return Affine(to_latent[1:].sum(axis=0), q, q + prices, np.asarray(params["sigma"]), months)


def jsz_params(size):
    """Return stationary parameters with every risk price free, for up to five factors."""
    scale = 0.4 ** np.arange(size)
    return {
        "k_inf": 0.03,
        "phi_q": np.array([0.99, 0.93, 0.8, 0.6, 0.3])[:size],
        "sigma": scale[:, None] * (np.eye(size) - 0.3 * np.tri(size, k=-1)),
        "sigma_e": 0.1,
        "lambda0": 0.3 * scale,
        "lambda1": scale[:, None] * (0.01 * np.tri(size, k=-1) - 0.06 * np.tri(size).T),
    }


def jsz_log_densities(model, params, yields):
    """Return the log density of each row of yields after the first, given the row before."""
    draw, null = jsz(model, params), linalg.null_space(model.weights)
    loadings = draw.yields(model.maturities)
    shocks = loadings[:, 1:] @ draw.sigma
    surprises = yields[1:] - states(yields[:-1] @ model.weights.T) @ (loadings @ draw.p).T
    covariance = shocks @ shocks.T + params["sigma_e"] ** 2 * null @ null.T
    return stats.multivariate_normal(cov=covariance).logpdf(surprises)


def afns(model, params):
    """Chib and Kang (2016): macro factors have no place in the short rate or in its Q dynamics."""
    size, decay = len(params["shock_sd"]), np.exp(-params["kappa"])
    sigma = np.linalg.cholesky(np.outer(params["shock_sd"], params["shock_sd"]) * params["shock_corr"])
    pricing = np.zeros((size, size))
    pricing[:3, :3] = [[1, 0, 0], [0, decay, params["kappa"] * decay], [0, 0, decay]]
    return Affine(
        np.r_[model.panel.to_frame().iloc[:, 0].mean(), 1, 1, np.zeros(size - 2)],
        step(-sigma[:, :3] @ params["lambda0"], pricing),
        step(np.zeros(size), params["transition"]),
        sigma,
        MONTHS[model.panel.frequency],
    )


def afns_smoother(model, params, yields, macro):
    """Return statsmodels' results on some data, with the model's δ and macro means."""
    draw = afns(model, params)
    loadings = np.vstack([draw.yields(model.maturities), np.eye(len(draw.p))[4:]])
    variances = np.pad(params["sigma_e"] ** 2, (0, macro.shape[1]))
    data = np.column_stack([yields, macro - model.macro.mean()])
    return smoother(draw, loadings, variances, draw.long_run_covariance, data)


def futures(params, days_per_quarter):
    """Bauer (2011): the risk prices are per unit of shock, and a futures rate has no convexity."""
    rho, sigma = params["rho"], params["sigma"]
    pricing = np.array([[1, 0, 0], [0, rho, 1 - rho], [0, 0, rho]])
    p = step(sigma @ params["lambda0"], pricing + sigma @ params["lambda1"])
    return Affine(np.array([0.0, 1, 1, 0]), step(np.zeros(3), pricing), p, sigma, 3 / days_per_quarter, False)


def smoother(draw, loadings, error_variances, initial_covariance, data):
    size = len(draw.sigma)
    system = KalmanSmoother(len(loadings), size, tolerance=0)
    system.bind(np.ascontiguousarray(data))
    system["obs_intercept"], system["design"] = loadings[:, 0], loadings[:, 1:]
    system["state_intercept"], system["transition"] = draw.p[1:, 0], draw.p[1:, 1:]
    system["selection"], system["state_cov"] = draw.sigma, np.eye(size)
    system["obs_cov"] = np.diag(error_variances)
    system.initialize_known(np.zeros(size), initial_covariance)
    return system.smooth()


def band(values, prob=0.95):
    """Return the mean and the equal-tailed band over the first axis, along a new last axis."""
    lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.stack([np.mean(values, axis=0), lower, upper], axis=-1)


def ols(outcome, regressors):
    return sm.OLS(np.asarray(outcome), states(regressors)).fit()


def means(table):
    """Return the posterior means of a table that has several bands across."""
    return table.xs("mean", axis=1, level=-1)
