"""The command-line flags that models share. Each flag has the name of its Python argument."""

import abc
import dataclasses
import os
from typing import TYPE_CHECKING, Annotated, ClassVar, TypeVar

from cyclopts import Group, Parameter

from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dtsm_jax.core.model import Model
    from dtsm_jax.core.priors import BetaBinomial
    from dtsm_jax.data.panel import YieldPanel

Number = TypeVar("Number", int, float)

_DATA = Group("Data", sort_key=1)
OF_YIELDS = (
    "maturities",
    "frequency",
    "aggregate",
    "compounding",
    "maturity_unit",
    "columns",
    "missing",
    "refresh",
)
"""The flags for data that apply to yields alone."""


@Parameter(name="*", group=_DATA)
@dataclasses.dataclass(frozen=True, kw_only=True)
class ReaderOptions:
    """How to read the yields."""

    start: str | None = None
    """The first date, such as 1990-01."""
    end: str | None = None
    """The last date, such as 2007-12."""
    frequency: str | None = None
    """monthly, quarterly or daily."""
    aggregate: str = "last"
    """Whether a period takes its last row or the mean of its rows."""
    units: str | None = None
    """percent, decimal or bp, or price for futures. By default they are inferred."""
    kind: str | None = None
    """zero for zero-coupon yields, par for those of coupon bonds, or discount for discount factors. For
    futures, eurodollar or sofr."""
    compounding: str | None = None
    """continuous, annual, semiannual or quarterly."""
    maturity_unit: str | None = None
    """Whether bare numbers in the header are months, years or days."""
    dayfirst: bool | None = None
    """Whether 01/02/1990 is the first of February."""
    sheet: str | None = None
    """The one sheet of a workbook to read."""
    columns: str | None = None
    """The only columns to read, with their maturities, such as short=3m,long=10y. A name alone is the column
    of values, in a long table or in files of one maturity each."""
    missing: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """More values that mean missing, such as 0,closed."""
    refresh: Annotated[bool, Parameter(negative=())] = False
    """Download gsw or fred again, even if there is a cached copy."""

    def read(self, sources: list[str]) -> "YieldPanel":
        """Return the panel in the sources, or the embedded one if there are none."""
        from dtsm_jax.data.read import read_yields
        from dtsm_jax.datasets.embedded import mcculloch_kwon
        from dtsm_jax.datasets.remote import FETCHERS

        options = dataclasses.asdict(self)
        if len(sources) == 1 and sources[0] in FETCHERS and (self.refresh or not os.path.exists(sources[0])):
            return FETCHERS[sources[0]](**options)
        if options.pop("refresh"):
            raise InputError("--refresh applies only to the downloads gsw and fred.")
        return read_yields(sources or mcculloch_kwon(), **options)


@Parameter(name="*", group=_DATA)
@dataclasses.dataclass(frozen=True, kw_only=True)
class DataOptions(ReaderOptions):
    """How to read the yields, and which."""

    maturities: str | None = None
    """The maturities to use, such as 12,24,60 or 3m,5y,10y. A bare number is in months."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFlags(abc.ABC):
    """The flags of one model. Its folder has a subclass, `flags.Flags`, which must be quick to import.

    One for a model with no posterior adds `estimate(model, seed)`, which returns an `Economics`.
    """

    data_flags: ClassVar[tuple[str, ...]] = OF_YIELDS
    """Those of `DataOptions` that it takes, beyond the ones for all models."""
    priors: ClassVar[tuple[str, ...]] = ()
    """Its arguments that a batch file may set, and that have no flag."""
    files: ClassVar[tuple[str, ...]] = ()
    """Its flags that name a file, which a batch finds beside its own."""
    samplers: ClassVar[tuple[str, ...]] = ()
    """The names of its samplers, beyond those of every model."""

    @abc.abstractmethod
    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""

    def later_data(self, data: DataOptions) -> dict[str, object]:
        """Return what else than yields a sequential state learns from, as arguments of its `update`."""
        return {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FactorFlags(ModelFlags):
    """The flags of a model whose number of factors is the user's choice."""

    n_factors: int | None = None
    """The number of factors, from 1 to 5. By default 3, or 5 for acm."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class MacroFlags(ModelFlags):
    """The flags of a model that takes macro series."""

    macro: str | None = None
    """A file of macro series by date."""
    macro_columns: str | None = None
    """Which of its columns to use, such as inflation,fed_funds. By default all."""

    def read_macro(self, data: DataOptions) -> "pd.DataFrame | None":
        """Return the model's argument `macro`."""
        from dtsm_jax.data.series import read_series

        if self.macro_columns and not self.macro:
            raise InputError("--macro-columns needs --macro.")
        return read_series(self.macro, self.macro_columns, dayfirst=data.dayfirst) if self.macro else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelectionFlags(ModelFlags):
    """The flags of a model with zero restrictions on its risk prices."""

    restrictions: str = "select"
    """select, none (all risk prices free), or the free elements, such as 1,4,7."""
    model_prior: str | None = None
    """The prior probability that a risk price is free, one for each element, or beta-binomial."""

    def parsed_restrictions(self) -> str | list[int]:
        """Return the model's argument `restrictions`."""
        if self.restrictions in ("select", "none"):
            return self.restrictions
        return numbers(self.restrictions, int, "--restrictions takes select, none or a list like 1,4,7")

    def parsed_model_prior(self) -> "BetaBinomial | float | list[float] | None":
        """Return the model's argument `model_prior`."""
        from dtsm_jax.core.priors import BetaBinomial

        if self.model_prior in (None, "beta-binomial"):
            return BetaBinomial() if self.model_prior else None
        chances = numbers(str(self.model_prior), float, "--model-prior takes probabilities or beta-binomial")
        return chances[0] if len(chances) == 1 else chances


def is_number(text: str) -> bool:
    """Return whether a flag's value is a number, and so no file."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def numbers(text: str, kind: type[Number], rule: str) -> list[Number]:
    """Return the numbers in a list with commas. `rule` says what the flag takes."""
    try:
        return [kind(each) for each in text.strip("{}[] ").split(",") if each.strip()]
    except ValueError:
        raise InputError(f"{rule}, not {text!r}.") from None
