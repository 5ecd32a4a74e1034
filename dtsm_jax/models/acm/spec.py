"""What ties the regressions' estimates to the yields."""

import warnings
from collections.abc import Mapping
from typing import NoReturn, cast

from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel, ShortRate
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.core.priors import FACTOR_NAMES
from dtsm_jax.core.spec import Params, Paths, Spec
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.models.acm import grid, regressions
from dtsm_jax.support.checks import Labels, named_arrays
from dtsm_jax.support.errors import InputError

NO_POSTERIOR = (
    "ACM is a set of regressions, with no prior or likelihood. Use dtsm.acm, or dtsm fit --model acm."
)

_SHOWN = (1, 3, 6, 12, 24, 36, 48, 60, 84)
_DIMS = {
    "delta0": (),
    "delta1": ("factor",),
    "mu": ("factor",),
    "phi": ("factor", "driver"),
    "sigma": ("factor", "shock"),
    "lambda0": ("risk",),
    "lambda1": ("risk", "driver"),
}


class ACMSpec(Spec):
    """Principal components of a curve that has every monthly maturity. Its panel shows a few of those."""

    def __init__(self, curve: YieldPanel, n_factors: int) -> None:
        yields, self.factor_names, self._longest = (
            curve.to_frame().to_numpy(),
            FACTOR_NAMES[:n_factors],
            int(curve.maturities[-1]),
        )
        self._portfolios, rank = regressions.principal_portfolios(yields, n_factors)
        if rank < n_factors:
            raise InputError(
                f"The yields are collinear: {rank} factors explain them exactly. Lower n_factors."
            )
        self.sample = regressions.sample_of(yields, self._portfolios.of(yields))
        self.panel = curve.select([*(each for each in _SHOWN if each < self._longest), self._longest])

    def labels(self) -> Labels:
        return _DIMS, {dim: (dim, list(self.factor_names)) for dim in ("factor", "driver", "shock", "risk")}

    def checked_params(self, params: Mapping[str, object]) -> Params:
        shapes = {name: (len(self.factor_names),) * len(dims) for name, dims in _DIMS.items()}
        return named_arrays(params, shapes, labels=self.labels())

    def affine_models(self, draws: Params) -> AffineModel:
        return record(cast(Mapping[str, Array], draws))

    def paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        if panel is None:
            return Paths(self.sample.factors[None], self.panel.dates, slice(None))
        yields = grid.filled(panel, self._longest, len(self.factor_names)).to_frame().dropna()
        if yields.empty:
            raise InputError(
                f"No date has {len(self.factor_names)} maturities that reach {self._longest} months."
            )
        if n_left_out := len(panel) - len(yields):
            warnings.warn(f"Left out {n_left_out} dates that have too few maturities.", stacklevel=7)
        return Paths(self._portfolios.of(yields.to_numpy())[None], yields.index, slice(None))

    def refuse(self, *arguments: object, **options: object) -> NoReturn:
        """Stand for everything that needs a likelihood."""
        raise InputError(NO_POSTERIOR)

    maximum_likelihood = log_likelihood = log_likelihoods = log_priors = refuse
    pointwise = replicate = measurement_errors = simulated = refuse


def record(params: Mapping[str, Array]) -> AffineModel:
    """Return the common record of one estimate or of many. As in the paper, Q is P less the risk prices."""
    p = VAR(params["mu"], params["phi"])
    q = VAR(params["mu"] - params["lambda0"], params["phi"] - params["lambda1"])
    return AffineModel(ShortRate(params["delta0"], params["delta1"]), q, p, params["sigma"])
