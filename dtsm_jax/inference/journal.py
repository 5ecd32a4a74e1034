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
_MARK_LENGTH = 8


class Journal:
    """A folder of pages. Each holds the output of some chunks, and the state after the last of them.

    A run is deterministic, and so is the order of its loops, each of which is one section of the journal.
    Pages of a run that began otherwise, as under another version or on another kind of device, are passed
    over.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._sections, self._section = folder, itertools.count(), 0
        self._unwritten: list[object] = []
        self._mark = np.empty(0)
        self._written_at = time.monotonic()

    def resume(self, first: int, like: tuple[State, Tree]) -> Iterator[tuple[int, State, Tree]]:
        """Open the next section, and yield the next chunk, state and output of each page from `first` on.

        `like` is the first chunk's state and output. A damaged page ends the section.
        """
        self._section, self._unwritten = next(self._sections), []
        leaves = map(np.asarray, jax.tree.leaves(like))
        self._mark = np.concatenate([np.r_[each.shape, each.ravel()[-_MARK_LENGTH:]] for each in leaves])
        while True:
            try:
                with np.load(self._path(first)) as page:
                    if not np.allclose(page["mark"], self._mark, equal_nan=True):
                        return
                    first, *stored = (page[f"arr_{index}"] for index in range(len(page.files) - 1))
                state, output = jax.tree.unflatten(jax.tree.structure(like), stored)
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
                np.savez(file, chunk + 1, *jax.tree.leaves((state, joined)), mark=self._mark)
            self._unwritten, self._written_at = [], time.monotonic()

    def _path(self, first: int) -> Path:
        return self._folder / f"{self._section}-{first}.npz"
