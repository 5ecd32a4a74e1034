"""One HTML page about a backtest."""

import pandas as pd

from dtsm_jax.data.maturities import label
from dtsm_jax.plots import learning
from dtsm_jax.plots.report import figures, page
from dtsm_jax.results import summary
from dtsm_jax.results.backtest import Backtest, Bounds
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Table
from dtsm_jax.results.sequential import Sequential


def score_blocks(test: Backtest, risk_aversion: float, bounds: Bounds) -> list[Block]:
    """Return the verdict in words, and the table behind it."""
    table, origins = test.scores(risk_aversion, bounds), test.forecasts.indexes["origin"]
    limits = "no bounds on the weight" if bounds is None else f"a weight from {bounds[0]:g} to {bounds[1]:g}"
    shown = table.set_axis(["R²", "log score", "CER %", "p, R²", "p, score", "p, CER", "forecasts"], axis=1)
    return [
        Paragraph(
            f"From {origins[0]:%Y-%m} on, the model's forecasts of excess returns beat the historical mean "
            f"in {(table['r2'] > 0.0005).sum()} of {len(table)} cases, and at the 5% level in "
            f"{(table['r2_p_value'] < 0.05).sum()}. An investor would have gained by them in "
            f"{(table['cer'] > 0).sum()}. The cases overlap, so they are not independent evidence."
        ),
        Table(_named(shown), dict.fromkeys(shown.columns[:-1], "z.3f") | {"CER %": "z.2f", "forecasts": "d"}),
        Paragraph(
            "Positive is better. CER is the certainty-equivalent gain each year, with risk aversion "
            f"{risk_aversion:g}, {limits} and no trading costs. The p-values are one-sided. "
            "With few or overlapping returns they are too low."
        ),
    ]


def backtest_report(test: Backtest, risk_aversion: float, bounds: Bounds) -> str:
    """Return the report: the scores, how they built up, and what the model believed along the way."""
    yields = _named(test.yield_scores())
    yields = yields.set_axis(["RMSE, % a year", "random walk's", "R²", "p", "forecasts"], axis=1)
    blocks = [
        *score_blocks(test, risk_aversion, bounds),
        figures(
            lambda ax: learning.forecast_gains(test, ax=ax),
            lambda ax: learning.portfolio_weights(test, None, None, risk_aversion, bounds, ax=ax),
        ),
        Heading("Yields against a random walk", level=2),
        Table(yields, dict.fromkeys(yields.columns[:-1], "z.3f")),
        *(_beliefs(test.state) if test.state else []),
        Heading("Data and settings", level=2),
        *summary.data(test.model),
        Bullets(
            [
                *test.notes,
                f"Model: {test.model.describe()}.",
                *(f"{name}: {value}" for name, value in test.settings.items()),
            ]
        ),
    ]
    return page("Would the model have forecast bond returns?", blocks)


def _beliefs(state: Sequential) -> list[Block]:
    drawings = [lambda ax: learning.real_time_premium(state, ax=ax)]
    drawings += [lambda ax: learning.inclusion_over_time(state, ax=ax)] * state.model.is_selecting
    return [Heading("What the model believed at the time", level=2), figures(*drawings)]


def _named(table: pd.DataFrame) -> pd.DataFrame:
    names = [f"{label(maturity)}, {label(horizon)}" for horizon, maturity in table.index]
    return table.set_axis(pd.Index(names, name="bond, horizon"))
