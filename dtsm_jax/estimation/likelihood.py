"""Point estimates."""

from typing import Any

from dtsm_jax.core.model import MaximumLikelihood, Model, plain_params, require_model
from dtsm_jax.models.afns.model import AFNS


def maximum_likelihood(model: Model) -> MaximumLikelihood:
    """Return the maximum-likelihood estimate under the model's restrictions. No starting values are needed.

    Under selection, every risk price that the model prior allows is free. JSZ's P dynamics may be explosive.
    """
    require_model(model)
    return model._maximum_likelihood()


def posterior_mode(model: AFNS) -> dict[str, Any]:
    """Return the parameters at which an AFNS model's posterior density is highest."""
    require_model(model, AFNS)
    return plain_params(model._mode[2])
