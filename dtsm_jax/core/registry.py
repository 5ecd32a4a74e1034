"""The table of built-in models, and the names under which all models are stored.

The table holds folders as text, so that nothing is imported until a model is wanted.
"""

import importlib
from typing import NamedTuple

from dtsm_jax.support.errors import InputError


class BuiltIn(NamedTuple):
    """A model's class, and the package that has it in `model` and its command-line flags in `flags`."""

    name: str
    package: str


BUILT_IN = {
    "jsz": BuiltIn("JSZ", "dtsm_jax.models.jsz"),
    "afns": BuiltIn("AFNS", "dtsm_jax.models.afns"),
    "futures": BuiltIn("FuturesAFNS", "dtsm_jax.models.futures"),
    "acm": BuiltIn("ACM", "dtsm_jax.models.acm"),
}
"""By the value of `--model`. The first is the default."""

_PACKAGES = dict(BUILT_IN.values())
_defined: dict[str, type] = {}


def is_built_in(kind: type) -> bool:
    """Return whether a class is one of the library's own models."""
    return kind.__module__ == f"{_PACKAGES.get(kind.__name__)}.model"


def register(kind: type) -> str:
    """Return the name of a model's class, and remember it. A later class of that name takes its place."""
    name = vars(kind).get("name", kind.__name__)
    if name in _PACKAGES and not is_built_in(kind):
        name = f"{kind.__module__}.{name}"
    _defined[name] = kind
    return name


def find(name: str) -> type:
    """Return the class of a stored model. Only the table's are imported, never one that a file names."""
    if name in _PACKAGES:
        importlib.import_module(f"{_PACKAGES[name]}.model")
    if name not in _defined:
        raise UnknownModel(
            f"This result is of the model {name!r}, which is not defined. Import or define that subclass of "
            "dtsm.Model, and then load it again. Loading never imports or runs code that a file names."
        )
    return _defined[name]


class UnknownModel(InputError):
    """A stored result is whole, but its model's class is missing."""
