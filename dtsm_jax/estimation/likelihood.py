"""Point estimates."""

from dtsm_jax.core.model import Model, require_model
from dtsm_jax.core.spec import MaximumLikelihood


def maximum_likelihood(model: Model) -> MaximumLikelihood:
    """Return the maximum-likelihood estimate under the model's restrictions. No starting values are needed.

    Under selection, every risk price that the model prior allows is free. JSZ's P dynamics may be explosive.
    """
    require_model(model)
    return model.spec.maximum_likelihood()
