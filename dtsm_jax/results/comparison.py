"""Several fits side by side."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from dtsm_jax.data.maturities import Maturity
from dtsm_jax.results.document import Block, Heading, Paragraph, Summary, Table
from dtsm_jax.results.economics import Economics
from dtsm_jax.support.errors import InputError


class Comparison:
    """The same analysis of several fits, as in Tables 7 to 9 of Bauer (2015). Get one from `compare`.

    Each method takes the arguments of the fits' method of that name, and adds the level `model`.

    Attributes:
        fits: The fits by name.
    """

    def __init__(self, fits: Mapping[str, Economics]) -> None:
        self.fits = dict(fits)

    def table(self, analysis: Callable[[Economics], pd.DataFrame | pd.Series]) -> pd.DataFrame:
        """Return any analysis of each fit, one below the other: `table(lambda fit: fit.forecast(12))`."""
        return pd.concat(
            {name: pd.DataFrame(analysis(fit)) for name, fit in self.fits.items()}, names=["model"]
        )

    def persistence(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Return the largest eigenvalues."""
        return self.table(lambda fit: fit.persistence(*arguments, **options))

    def forward_volatility(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Return the volatilities of a forward rate and its parts."""
        return self.table(lambda fit: fit.forward_volatility(*arguments, **options))

    def change(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Return the change in a rate and its parts."""
        return self.table(lambda fit: fit.change(*arguments, **options))

    def return_predictability(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Return the R² of excess returns."""
        return self.table(lambda fit: fit.return_predictability(*arguments, **options))

    def term_premium(self, maturity: Maturity = 120, prob: float = 0.95) -> pd.DataFrame:
        """Return the term premia by date, with the models across."""
        premia = {name: fit.term_premium(maturity, prob) for name, fit in self.fits.items()}
        return pd.concat(premia, axis=1, names=["model"], sort=True)

    def summary(self, prob: float = 0.95) -> Summary:
        """Return the persistence and the volatilities of the five-to-ten-year forward rate, with bands."""
        blocks: list[Block] = []
        for title, table, digits in (
            ("Largest eigenvalue", self.persistence(prob), 4),
            ("Volatility of the five-to-ten-year forward rate", self.forward_volatility(60, 120, prob), 2),
        ):
            cells = table.apply(
                "{0[mean]:.{1}f} [{0[lower]:.{1}f}, {0[upper]:.{1}f}]".format, axis=1, args=(digits,)
            )
            wide = cells.unstack(sort=False)
            blocks += [Heading(title), Table(wide, dict.fromkeys(wide.columns, "s"))]
        frequencies = {name: fit.model.panel.frequency for name, fit in self.fits.items()}
        if len(set(frequencies.values())) > 1:
            steps = ", ".join(f"{frequency} for {name}" for name, frequency in frequencies.items())
            blocks.append(
                Paragraph(f"These are for one step, and the steps differ: {steps}.", is_warning=True)
            )
        return Summary(blocks)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.fits)}>"


def compare(fits: Mapping[str, Economics] | Iterable[Economics]) -> Comparison:
    """Return a comparison of fits, given by name or as a list. A `fit.given(...)` serves as a fit."""
    if not isinstance(fits, Mapping) and isinstance(fits, Iterable):
        fits = {f"fit {number}": fit for number, fit in enumerate(fits, start=1)}
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, Economics) for fit in fits.values())
    ):
        raise InputError('Pass fits by name, as in compare({"selected": fit, "unrestricted": other}).')
    return Comparison({str(name): fit for name, fit in fits.items()})
