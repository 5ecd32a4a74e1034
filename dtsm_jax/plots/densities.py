"""Figures of the height of the likelihood and of the posterior."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from dtsm_jax.plots import style
from dtsm_jax.results import densities
from dtsm_jax.results.fit import Fit

_DROPS = np.array([500, 200, 100, 50, 20, 10, 5, 2, 1, 0])
"""The contours, in log points below the peak. They widen so as to show both the peak and its foothills."""


def likelihood_surface(
    fit: Fit,
    x: str,
    y: str,
    *,
    with_prior: bool = False,
    width: float = 4.0,
    points: int = 41,
    ax: Axes | None = None,
) -> Axes:
    """Draw contours of the log-likelihood over two parameters, or `with_prior` those of the log posterior.

    The other arguments are those of `dtsm.likelihood_surface`. Points that are ruled out stay blank.
    """
    table = densities.likelihood_surface(fit, x, y, width=width, points=points)
    grid = table["log_posterior" if with_prior else "log_likelihood"].unstack(x)
    heights, ax = np.ma.masked_invalid(grid.to_numpy()), style.axes(ax)
    colours = colormaps["viridis"](np.linspace(0, 1, len(_DROPS)))
    contours = ax.contourf(
        grid.columns, grid.index, heights - heights.max(), -_DROPS, colors=colours, extend="min"
    )
    ax.figure.colorbar(contours, ax=ax, ticks=-_DROPS, label="Relative to the highest point")
    ax.locator_params(nbins=5)
    title = "The log posterior" if with_prior else "The log-likelihood"
    return style.finish(ax, title, style.as_text(y), style.as_text(x), grid=None)


def log_posterior(fits: Fit | Mapping[str, Fit], draws: int | None = 200, *, ax: Axes | None = None) -> Axes:
    """Draw the log posterior over the first draws: of each chain of a fit, or of several fits' first."""

    def by_chain(fit: Fit) -> np.ndarray:
        return densities.log_posterior(fit, draws)["log_posterior"].unstack("draw").to_numpy()

    if isinstance(fits, Mapping):
        traces = {style.as_text(name): by_chain(fit)[0] for name, fit in fits.items()}
    else:
        traces = {f"Chain {chain}": trace for chain, trace in enumerate(by_chain(fits))}
    ax = style.axes(ax)
    for (name, trace), look in zip(traces.items(), style.styles(), strict=False):
        ax.plot(trace, label=name, linewidth=0.9, **look)
    return style.finish(ax, "The log posterior of each draw", "Log-likelihood plus log prior", "Draw")
