"""Start sequential estimation."""

import warnings

from dtsm_jax.core.model import Model, require_model
from dtsm_jax.data.appending import appended
from dtsm_jax.data.periods import Date, window
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.results.sequential import Sequential, learn
from dtsm_jax.support.checks import band_probability, one_of, valid_seed, whole_number
from dtsm_jax.support.errors import InputError

_FEWEST_PARTICLES = 200


def sequential(
    model: Model,
    train_end: Date | None = None,
    particles: int = 2000,
    seed: int = 0,
    progress: bool = True,
    *,
    spike: str = "point",
    prob: float = 0.95,
) -> Sequential:
    """Fit a training window, then learn from the model's later dates one at a time.

    W and the prior variances come from the training window, unless the model has its own, and then stay
    fixed.

    Args:
        train_end: The last training date, such as "1996-12". By default the model's last.
        particles: How many draws stand for the posterior.
        spike: An excluded risk price is exactly zero with "point", and small with "ssvs".
        prob: The probability of the bands that are recorded at each date.
    """
    model = in_real_time(model)[0]
    trained = training_model(model, train_end)
    settings = learning_settings(trained, particles, seed, spike, prob)
    return learn(trained, appended(trained.panel, model.panel), settings, progress, None)


def in_real_time(model: Model) -> tuple[Model, list[str]]:
    """Return the model as it could have been used at the time, with cautions that are also raised."""
    require_model(model)
    changes, cautions = model.spec.in_real_time()
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    return model.replace(**changes) if changes else model, cautions


def training_model(model: Model, train_end: object) -> Model:
    """Return the model on the finished dates up to `train_end`."""
    panel = model.panel
    frame = panel.to_frame().iloc[: len(panel) - panel.is_unfinished]
    frame = frame[window(None, train_end).holds(frame.index.to_numpy(), panel.frequency)]
    if frame.empty:
        raise InputError(f"train_end ({train_end}) is before the data, which are {panel.describe()}.")
    return model.replace(panel=panel.with_frame(frame))


def learning_settings(trained: Model, particles: int, seed: int, spike: str, prob: float) -> RunSettings:
    """Return the settings of sequential estimation, provided that they make sense."""
    return RunSettings(
        train_end=f"{trained.panel.dates[-1]:%Y-%m-%d}",
        particles=whole_number("particles", particles, _FEWEST_PARTICLES),
        seed=valid_seed(seed),
        spike=one_of("spike", spike, ("point", "ssvs")),
        prob=band_probability(prob),
    )
