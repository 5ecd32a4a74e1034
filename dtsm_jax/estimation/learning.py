"""Start sequential estimation."""

from typing import Any

from dtsm_jax.core.model import require_model
from dtsm_jax.data.appending import appended
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import window
from dtsm_jax.models.jsz.model import JSZ
from dtsm_jax.results.sequential import Sequential, Watcher
from dtsm_jax.support.checks import band_probability, one_of, valid_seed, whole_number
from dtsm_jax.support.errors import InputError

_FEWEST_PARTICLES = 200


def sequential(
    model: JSZ,
    train_end: Any = None,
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
    return learn(model, training_model(model, train_end), particles, seed, progress, spike, prob)


def training_model(model: JSZ, train_end: Any) -> JSZ:
    """Return the model on the finished dates up to `train_end`."""
    require_model(model, JSZ)
    panel = model.panel
    frame = panel.to_frame().iloc[: len(panel) - panel.is_unfinished]
    frame = frame[window(None, train_end).holds(frame.index.to_numpy(), panel.frequency)]
    if frame.empty:
        raise InputError(f"train_end ({train_end}) is before the data, which are {panel.describe()}.")
    return model.replace(panel=YieldPanel(frame, panel.frequency, panel.source, panel.notes))


def learn(
    model: JSZ,
    trained: JSZ,
    particles: int,
    seed: int,
    progress: bool,
    spike: str,
    prob: float,
    watch: Watcher | None = None,
) -> Sequential:
    """Return the state after all of the model's finished dates."""
    if one_of("spike", spike, ("point", "ssvs")) == "ssvs" and not (model.is_selecting and model.g > 1):
        raise InputError("spike='ssvs' needs restrictions='select', and g above 1.")
    settings = {
        "train_end": f"{trained.panel.dates[-1]:%Y-%m-%d}",
        "particles": whole_number("particles", particles, _FEWEST_PARTICLES),
        "seed": valid_seed(seed),
        "spike": spike,
        "prob": band_probability(prob),
    }
    return Sequential._start(trained, settings, progress, watch)._learn(
        appended(trained.panel, model.panel), progress, watch
    )
