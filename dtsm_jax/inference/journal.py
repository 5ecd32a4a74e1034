"""Keep a long run's finished chunks on disk, so that it can go on after an interruption."""

import itertools
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from dtsm_jax.support.arrays import Tree
from dtsm_jax.support.files import replacing

State = TypeVar("State")

_SECONDS_BETWEEN_PAGES = 10.0


class Journal:
    """A folder of pages. Each holds the output of some chunks, and the state after the last of them.

    A run is deterministic, and so is the order of its loops, each of which is one section of the journal.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._sections, self._section = folder, itertools.count(), 0
        self._unwritten: list[object] = []
        self._written_at = time.monotonic()

    def resume(self, first: int, like: tuple[State, Tree]) -> Iterator[tuple[int, State, Tree]]:
        """Open the next section, and yield the next chunk, state and output of each page from `first` on.

        `like` is a state and an output, to take the structure from. A damaged page ends the section.
        """
        self._section, self._unwritten = next(self._sections), []
        while True:
            try:
                with np.load(self._path(first)) as page:
                    first, *leaves = (page[f"arr_{index}"] for index in range(len(page.files)))
                state, output = jax.tree.unflatten(jax.tree.structure(like), leaves)
            except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
                return
            yield int(first), state, output

    def add(self, chunk: int, state: object, output: object, is_last: bool) -> None:
        """Note a chunk, and write a page if the last one is old enough or the section ends."""
        self._unwritten.append(output)
        if is_last or time.monotonic() - self._written_at >= _SECONDS_BETWEEN_PAGES:
            joined = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *self._unwritten)
            with (
                replacing(self._path(chunk + 1 - len(self._unwritten))) as scratch,
                scratch.open("wb") as file,
            ):
                np.savez(file, chunk + 1, *jax.tree.leaves((state, joined)))
            self._unwritten, self._written_at = [], time.monotonic()

    def _path(self, first: int) -> Path:
        return self._folder / f"{self._section}-{first}.npz"
