"""What every sampler shares: its settings, its output, and the loop over compiled chunks.

The loop is plain Python. That keeps callbacks out of compiled code, and lets Ctrl-C stop a run.
"""

import sys
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import jax
import numpy as np

from dtsm_jax.inference.journal import Journal
from dtsm_jax.support.arrays import Tree
from dtsm_jax.support.precision import to_numpy
from dtsm_jax.support.threads import in_threads

if TYPE_CHECKING:
    from tqdm import tqdm

State = TypeVar("State")

_BAR = "{l_bar}{bar}| {elapsed}"


class Settings(NamedTuple):
    """How long to run. `draws` are kept and `warmup` discarded, in each chain."""

    chains: int
    draws: int
    warmup: int | None
    seed: int
    progress: bool
    journal: Journal | None = None
    stop: threading.Event | None = None
    """Set by another thread to end the run."""
    proposals: str = "tailored"


class Run(NamedTuple):
    """A sampler's output. Arrays have chains, then draws, as their first two axes."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    facts: dict[str, float]
    """Numbers about the whole run, such as the log evidence."""


class Sampler(NamedTuple):
    """One way to draw from a model's posterior."""

    run: Callable[[Settings], Run]
    needs: Literal["fixed", "selected", ""] = ""
    """Which kind of restrictions it is for, if not both."""
    has_walks: bool = False
    """Whether it can take random walks in place of tailored proposals."""
    refusal: str = ""
    """Why it cannot serve this model, if so."""


def progress_bar(label: str, total: int | None, is_shown: bool, form: str = _BAR) -> "tqdm":
    """Return a bar: a widget in Jupyter, text in a terminal or a notebook without widgets, none in a log."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns when Jupyter has no widgets, and then uses text.
        from tqdm.auto import tqdm

    is_logged = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    return tqdm(total=total, desc=label, leave=False, disable=not is_shown or is_logged, bar_format=form)


def preparing(is_shown: bool) -> "tqdm":
    """Return a line to show while nothing can be counted."""
    return progress_bar(
        "Preparing. A model's first fit on a machine compiles, for 5 to 30 seconds", 1, is_shown, "{desc}"
    )


def run_chunks(
    advance: Callable[[State, int], tuple[State, Tree]],
    state: State,
    chunks: range,
    label: str,
    settings: Settings,
) -> tuple[State, Tree]:
    """Call `advance(state, chunk)` for each chunk, and join what it returns along the axis of draws.

    Its random numbers must depend on the chunk alone, because chunks in the journal are not run again.
    """
    outputs, chunk, journal = [], chunks.start, settings.journal
    with progress_bar(label, len(chunks), settings.progress) as bar:
        while chunk < chunks.stop:
            if settings.stop and settings.stop.is_set():
                raise KeyboardInterrupt
            state, output = advance(state, chunk)
            outputs.append(to_numpy(output))  # This waits for the chunk, so the bar is true.
            chunk += 1
            if journal and len(outputs) == 1:  # The first chunk shows what a page holds.
                for page in journal.resume(chunk, (state, output)):
                    chunk, state, output = page
                    outputs.append(output)
            elif journal:
                journal.add(chunk - 1, state, outputs[-1], is_last=chunk == chunks.stop)
            bar.update(chunk - chunks.start - bar.n)
    leaves = in_threads(
        lambda parts: np.concatenate(parts, axis=1), zip(*map(jax.tree.leaves, outputs), strict=True)
    )
    return state, jax.tree.unflatten(jax.tree.structure(outputs[0]), leaves)
