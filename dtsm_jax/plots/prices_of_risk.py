"""The figure of the prices of risk over time."""

from matplotlib.axes import Axes

from dtsm_jax.plots import style
from dtsm_jax.results.economics import Economics


def risk_price_paths(fit: Economics, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the price of each shock's risk."""
    table, ax = fit.risk_price_paths(prob), style.axes(ax)
    for name, look in zip(fit.model.factor_names, style.styles(), strict=False):
        style.banded(ax, table[name], look | {"label": style.as_text(name)}, alpha=0.13)
    style.zero_line(ax)
    return style.finish(ax, style.with_bands("The prices of risk", prob), "Sharpe ratio over one period")
