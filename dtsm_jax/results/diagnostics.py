"""Judge whether a fit's draws represent its posterior, and say what to do if they may not."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.inference.convergence import Mixing, mixing
from dtsm_jax.support.threads import in_threads

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
HIGHEST_PARETO_K = 0.7


def scalars(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each parameter's draws by chain, under names like `sigma[slope, level]`.

    Entries that are always zero or always one are left out, and so is the mirror image in a symmetric matrix.
    """

    def entries(name: Hashable) -> dict[str, np.ndarray]:
        variable, found = posterior[name], {}
        labels = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        by_entry = np.ascontiguousarray(np.moveaxis(variable.to_numpy(), (0, 1), (-2, -1)))
        for index in np.ndindex(*variable.shape[2:]):
            values = by_entry[index]
            is_mirror = len(index) == 2 and index[0] < index[1] < len(by_entry)
            is_constant = values.flat[0] in (0, 1) and (values == values.flat[0]).all()
            if not is_constant and not (is_mirror and _same(values, by_entry[index[::-1]])):
                entry = ", ".join(str(each[position]) for each, position in zip(labels, index, strict=True))
                found[f"{name}[{entry}]" if entry else str(name)] = values
        return found

    return {
        name: values for found in in_threads(entries, posterior.data_vars) for name, values in found.items()
    }


def _same(draws: np.ndarray, others: np.ndarray) -> bool:
    return np.allclose(draws[:, :10], others[:, :10], rtol=1e-12, atol=0) and np.allclose(
        draws, others, atol=0
    )


def mixing_table(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return the R-hat and the bulk effective size of each parameter."""

    def measure(values: np.ndarray) -> Mixing:
        return mixing(values) if np.ptp(values) else Mixing(np.inf, 1.0)

    return pd.DataFrame(list(in_threads(measure, draws.values())), pd.Index(list(draws), name="parameter"))


def problems(table: pd.DataFrame, facts: Mapping[str, float], sampler: str, draws: int) -> list[str]:
    """Return one sentence for each check that fails, and then the remedy."""
    found = []
    r_hat, ess = table["r_hat"], table["ess_bulk"]
    if r_hat.max() > HIGHEST_R_HAT:
        found.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {HIGHEST_R_HAT}."
        )
    if ess.min() < LOWEST_ESS:
        found.append(f"The effective sample size is {ess.min():.0f} for {ess.idxmin()}, below {LOWEST_ESS}.")
    if facts.get("pareto_k", 0) > HIGHEST_PARETO_K:
        found.append(
            f"The sampler may visit part of the posterior too rarely: Pareto-k is {facts['pareto_k']:.2f}, "
            f"above {HIGHEST_PARETO_K}."
        )
    if facts.get("n_modes", 1) > 1 and sampler != "auto":
        return [
            *found,
            f"The posterior has {facts['n_modes']} modes that carry weight, and this sampler may keep to "
            "one. Use sampler='auto', which draws from all of them.",
        ]
    if not found:
        return []
    longer = f"draws={max(4 * draws, 5000)}"
    if sampler == "sequential":
        return [*found, f"Run again with particles={16 * draws}."]
    if sampler == "numpyro":
        return [*found, "Run NumPyro for longer, or with dense_mass=True."]
    if sampler != "auto":
        return [*found, f"Use sampler='auto', which mixes far better, or fit again with {longer}."]
    return [
        *found,
        f"Fit again with {longer} and another seed, and compare the results. If this persists, the data pin "
        "the model down poorly: use fewer factors, a longer sample or a wider range of maturities.",
    ]
