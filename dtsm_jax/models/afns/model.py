"""The AFNS model that users build."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import samples
from dtsm_jax.core.model import Model
from dtsm_jax.core.priors import InverseGamma, StudentT
from dtsm_jax.core.spec import Params
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, YieldPanel
from dtsm_jax.inference.chains import Sampler
from dtsm_jax.models.afns import inputs, prior, samplers
from dtsm_jax.models.afns.design import N_LATENT, Layout
from dtsm_jax.models.afns.spec import AFNSSpec
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import one_of, valid_seed, whole_number
from dtsm_jax.support.errors import InputError

Students = StudentT | Sequence[StudentT | None] | None
InverseGammas = InverseGamma | Sequence[InverseGamma | None] | None


class AFNS(Model):
    """The arbitrage-free Nelson-Siegel model of Chib and Kang (2016), with optional macro factors.

    The yields and the macro data may have gaps. The priors default to the paper's. Give one for all elements,
    or a list with one for each, in which None keeps the default.

    Args:
        panel: Monthly or quarterly yields from `read_yields`, or a DataFrame for it to read.
        macro: Observed factors by date, as a DataFrame or a file. They are demeaned.
        maturities: By default all of the panel's if there are at most 20, else 1, 3 and 6 months and 1 to
            5, 7 and 10 years.
        transition: Whether the matrix G of the P dynamics is "full" or "diagonal".
        kappa_prior: On exp(−κ).
        lambda0_prior: On the three constant risk prices.
        diagonal_prior: On the diagonal of G.
        off_diagonal_prior: On its other entries.
        shock_sd_prior: On each shock's standard deviation, not its variance.
        sigma_e_prior: On each maturity's error variance.

    Attributes:
        macro: The macro series on the model's dates, not demeaned.
        priors: The prior of each element, by argument name.
    """

    spec: AFNSSpec

    def __init__(
        self,
        panel: YieldPanel | pd.DataFrame,
        macro: object = None,
        maturities: Iterable[Maturity] | None = None,
        *,
        transition: str = "full",
        kappa_prior: StudentT | None = None,
        lambda0_prior: Students = None,
        diagonal_prior: Students = None,
        off_diagonal_prior: StudentT | None = None,
        shock_sd_prior: InverseGammas = None,
        sigma_e_prior: InverseGammas = None,
    ) -> None:
        self.full_panel = samples.as_yields(panel, "AFNS")
        self.panel = inputs.choose_sample(self.full_panel, maturities)
        all_macro = inputs.aligned_macro(macro, self.panel)
        self.macro = all_macro.loc[self.panel.dates]
        self.transition = one_of("transition", transition, ("full", "diagonal"))

        step = MONTHS_PER_PERIOD[self.panel.frequency]
        layout = Layout(
            tuple(int(months) // step for months in self.maturities),
            12 // step,
            self.macro.shape[1],
            transition == "diagonal",
        )
        given = kappa_prior, lambda0_prior, diagonal_prior, off_diagonal_prior, shock_sd_prior, sigma_e_prior
        self._given_priors = dict(zip(prior.FAMILIES, given, strict=True))
        self.priors = prior.checked_priors(
            self._given_priors, prior.default_priors(step, self.macro.to_numpy()), layout
        )
        numbers = prior.build_prior(self.priors, layout.size)
        self.spec = AFNSSpec(self.panel, all_macro, layout, numbers, len(self.panel))
        self.factor_names = self.spec.factor_names

    def prior(self) -> dict[str, Array]:
        """Draw the parameters in a NumPyro program."""
        from dtsm_jax.models.afns import program  # NumPyro takes a second to import.

        return program.prior(self.spec)

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the short rate, the dynamics and the shocks of one draw."""
        return self.spec.design.affine_model(params)

    def observe(self, params: Mapping[str, Array]) -> None:
        """Observe the yields and the macro series in a NumPyro program, with the factors integrated out."""
        from dtsm_jax.models.afns import program

        program.observe(self.spec, params)

    def samplers(self) -> dict[str, Sampler]:
        """Return the default, the block samplers of Chib and Kang (2016), and NUTS."""
        return super().samplers() | samplers.samplers(self.spec)

    def simulate(  # type: ignore[override]
        self, params: Mapping[str, object], n_dates: int = 300, seed: int = 0, *, with_macro: bool = False
    ) -> YieldPanel | tuple[YieldPanel, pd.DataFrame]:
        """Return a panel of yields drawn from the model. `with_macro` adds a frame of the macro series."""
        checked = self.spec.checked_params(params), whole_number("n_dates", n_dates, 1), valid_seed(seed)
        return self.spec.simulated_with_macro(*checked) if with_macro else self.spec.simulated(*checked)

    def prior_draws(self, draws: int = 4000, seed: int = 0) -> Params:
        """Return draws from the prior, with the draw as each array's first axis."""
        count, rng = whole_number("draws", draws, 1), np.random.default_rng(valid_seed(seed))
        for factor in (2, 20, 200):
            found = self.spec.prior.sample(self.spec.design.layout, factor * max(count, 50), rng)
            if len(found["kappa"]) >= count:
                return take(found, slice(count))
        raise InputError(
            "Almost every draw from the prior is explosive. Change diagonal_prior or kappa_prior."
        )

    def describe(self) -> str:
        """Return the model in one line."""
        macro = f" with {', '.join(self.macro.columns)}" * bool(self.macro.shape[1])
        return f"AFNS({N_LATENT},{self.macro.shape[1]}){macro}, {self.transition} transition matrix"

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build this model again."""
        return {
            "panel": self.full_panel,
            "macro": self.spec.all_macro if self.macro.shape[1] else None,
            "maturities": self.maturities,
            "transition": self.transition,
            **self._given_priors,
        }
