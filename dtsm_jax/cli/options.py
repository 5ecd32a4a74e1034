"""Groups of flags that several commands share. Each flag has the name of its Python argument."""

import dataclasses
import os
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.data.panel import YieldPanel

_DATA, _MODEL = Group("Data", sort_key=1), Group("Model", sort_key=2)
_OF_YIELDS = "maturities frequency aggregate compounding maturity_unit columns missing refresh"
_OWN_ARGUMENTS = {
    "jsz": f"{_OF_YIELDS} n_factors g restrictions model_prior sigma_prior",
    "afns": f"{_OF_YIELDS} macro macro_columns transition kappa_prior lambda0_prior diagonal_prior "
    "off_diagonal_prior shock_sd_prior",
    "futures": "restrictions model_prior contracts day_in_quarter days_per_quarter prior_variance "
    "sigma_prior",
}
MODELS = tuple(_OWN_ARGUMENTS)


def applies(argument: str, model: str) -> bool:
    """Return whether a model takes an argument. One that none claims is for all."""
    takers = [name for name, own in _OWN_ARGUMENTS.items() if argument in own.split()]
    return model in takers or not takers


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
        from dtsm_jax import datasets, read_yields
        from dtsm_jax.datasets.remote import FETCHERS

        options = dataclasses.asdict(self)
        if len(sources) == 1 and sources[0] in FETCHERS and (self.refresh or not os.path.exists(sources[0])):
            return FETCHERS[sources[0]](**options)
        if options.pop("refresh"):
            raise InputError("--refresh applies only to the downloads gsw and fred.")
        return read_yields(sources or datasets.mcculloch_kwon(), **options)


@Parameter(name="*", group=_DATA)
@dataclasses.dataclass(frozen=True, kw_only=True)
class DataOptions(ReaderOptions):
    """How to read the yields, and which."""

    maturities: str | None = None
    """The maturities to use, such as 12,24,60 or 3m,5y,10y. A bare number is in months."""


@Parameter(name="*", group=_MODEL)
@dataclasses.dataclass(frozen=True, kw_only=True)
class JSZOptions:
    """The arguments of JSZ."""

    n_factors: int = 3
    """The number of factors, from 1 to 5."""
    g: float = 100
    """The prior variance of a free risk price, as a multiple of its estimate's variance."""
    restrictions: str = "select"
    """select, none (all risk prices free), or the free elements, such as 1,4,7."""
    model_prior: str | None = None
    """The prior probability that a risk price is free, one for each element, or beta-binomial."""

    def build(self, panel: "YieldPanel", maturities: str | None) -> Any:
        """Return the model."""
        from dtsm_jax import JSZ

        return JSZ(panel, self.n_factors, self.g, maturities=maturities, **self._selection())

    def _selection(self) -> dict[str, Any]:
        from dtsm_jax import BetaBinomial

        restrictions: Any = self.restrictions
        if restrictions not in ("select", "none"):
            restrictions = numbers(
                restrictions, int, "--restrictions takes select, none or a list like 1,4,7"
            )
        prior: Any = self.model_prior
        if prior == "beta-binomial":
            prior = BetaBinomial()
        elif prior is not None:
            prior = numbers(prior, float, "--model-prior takes probabilities or beta-binomial")
            prior = prior[0] if len(prior) == 1 else prior
        return {"restrictions": restrictions, "model_prior": prior}


@Parameter(name="*", group=_MODEL)
@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions(JSZOptions):
    """Which model to fit."""

    model: str = "jsz"
    """jsz, afns or futures."""
    macro: str | None = None
    """For afns, a file of observed factors by date."""
    macro_columns: str | None = None
    """Which of its columns to use, such as inflation,fed_funds. By default all."""
    transition: str = "full"
    """For afns, full or diagonal."""
    contracts: str | None = None
    """For futures, which contracts to use, such as 1,2,4,8."""
    day_in_quarter: str = "constant"
    """For futures, constant or actual."""
    days_per_quarter: int = 91
    """For futures, the model's steps in a quarter."""
    prior_variance: float = 1.0
    """For futures, the prior variance of a free risk price."""

    def load(self, sources: list[str], data: DataOptions) -> Any:
        """Return the model with its data. A flag that belongs to another model is an error."""
        import dtsm_jax as dtsm
        from dtsm_jax.support.checks import one_of

        one_of("--model", self.model, MODELS)
        for options in (self, data):
            for field in dataclasses.fields(options):
                if not applies(field.name, self.model) and getattr(options, field.name) != field.default:
                    raise InputError(
                        f"--{field.name.replace('_', '-')} does not apply to --model {self.model}."
                    )
        if self.model == "jsz":
            return self.build(data.read(sources), data.maturities)
        if self.model == "futures":
            if not sources:
                raise InputError("--model futures needs a file of daily futures.")
            contracts = self.contracts and numbers(
                self.contracts, int, "--contracts takes a list like 1,2,4,8"
            )
            panel = dtsm.read_futures(
                sources,
                contracts or None,
                data.start,
                data.end,
                kind=data.kind,
                units=data.units,
                dayfirst=data.dayfirst,
                sheet=data.sheet,
            )
            names = ("day_in_quarter", "days_per_quarter", "prior_variance")
            return dtsm.FuturesAFNS(
                panel, **self._selection(), **{name: getattr(self, name) for name in names}
            )
        if self.macro_columns and not self.macro:
            raise InputError("--macro-columns needs --macro.")
        macro = (
            dtsm.read_series(self.macro, self.macro_columns, dayfirst=data.dayfirst) if self.macro else None
        )
        return dtsm.AFNS(data.read(sources), macro, data.maturities, transition=self.transition)


@Parameter(name="*", group=Group("Sampler", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerOptions:
    """How to draw from the posterior."""

    sampler: str = "auto"
    """auto, or a paper's own. For jsz: gibbs, gvs, ssvs or rjmcmc. For afns: tarb or tafb. For futures:
    random_scan or gvs."""
    chains: int = 4
    """The number of chains."""
    draws: int = 5000
    """The number of draws that each chain keeps."""
    warmup: int | None = None
    """The number of draws that each chain discards first."""
    proposals: str = "tailored"
    """For the block samplers of jsz, tailored or random_walk."""
    seed: int = 0
    """The same seed gives the same draws."""
    device: str | None = None
    """cpu, gpu, or one device such as gpu:1."""
    checkpoint: str | None = None
    """A folder that lets an interrupted fit go on where it stopped."""
    progress: bool = True
    """Show a progress bar in a terminal."""


def numbers(text: str, kind: type, rule: str) -> list[Any]:
    try:
        return [kind(each) for each in text.strip("{}[] ").split(",") if each.strip()]
    except ValueError:
        raise InputError(f"{rule}, not {text!r}.") from None
