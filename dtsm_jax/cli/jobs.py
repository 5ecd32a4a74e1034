"""The jobs in a TOML file. Its keys are the flags of `dtsm fit`, with underscores."""

import dataclasses
import difflib
import functools
import itertools
import math
import operator
import tomllib
import typing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dtsm_jax.cli.options import DEFAULT_MODEL, FLAGS, SAMPLERS, ModelOptions, applies, load_model
from dtsm_jax.core.flags import DataOptions, is_number
from dtsm_jax.support.checks import one_of
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model

Job = dict[str, Any]

_RUN_KEYS = {"sampler": str, "chains": int, "draws": int, "warmup": int, "seed": int}
_PRIOR_KEYS = tuple(dict.fromkeys(name for flags in FLAGS.values() for name in flags.priors))
_TYPES: dict[str, Any] = {
    field.name: typing.get_args(field.type)[0]
    if typing.get_origin(field.type) is typing.Annotated
    else field.type
    for kind in (DataOptions, ModelOptions)
    for field in dataclasses.fields(kind)
}
_TYPES["model"] = str
_JOB_KEYS = ("source", "window", *(key for key in _TYPES if key != "refresh"), *_PRIOR_KEYS)
_MOST_JOBS = 1_000_000


def read_jobs(path: Path) -> tuple[list[Job], dict[str, Any]]:
    """Return each of `[[jobs]]` crossed with every combination in `[grid]`, and the arguments of the run."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as TOML: {getattr(error, 'strerror', error)}.") from None
    grid, listed = content.pop("grid", {}), content.pop("jobs", [{}])
    run = {key: _typed(key, content.pop(key), kind) for key, kind in _RUN_KEYS.items() if key in content}
    if not isinstance(grid, dict) or not all(isinstance(values, list) and values for values in grid.values()):
        raise InputError("Each key in [grid] must be a list of the values to try.")
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise InputError("Write each job as a [[jobs]] table.")

    options = [[_checked({key: value}) for value in values] for key, values in grid.items()]
    shared, listed = _checked(content), [_checked(each) for each in listed]
    for first, second in itertools.combinations(
        [set().union(*listed), *(set(each[0]) for each in options)], 2
    ):
        for key in first & second:
            raise InputError(f"{key!r} is set twice, counting [[jobs]], [grid] and window. Keep one.")
    if not 0 < len(listed) * math.prod(map(len, options)) <= _MOST_JOBS:
        raise InputError(f"{path} must describe from 1 to {_MOST_JOBS:,} jobs.")
    jobs = [functools.reduce(operator.or_, parts, shared) for parts in itertools.product(listed, *options)]
    return _for_their_models(jobs, str(run.get("sampler", "auto"))), run


def _for_their_models(jobs: list[Job], sampler: str) -> list[Job]:
    """Return the distinct jobs, each with the keys that its model takes. Every key must serve some job."""
    one_of("sampler", sampler, SAMPLERS)
    kept = [
        {
            key: value
            for key, value in job.items()
            if applies(key, one_of("model", job.get("model", DEFAULT_MODEL), FLAGS))
        }
        for job in jobs
    ]
    for key in sorted(set().union(*jobs) - set().union(*kept)):
        raise InputError(f"{key!r} applies to none of the jobs' models. Check `model`.")
    return list({repr(sorted(job.items())): job for job in kept}.values())


def build(job: Job, folder: Path) -> "Model":
    """Return a job's model. Its files are relative to `folder`."""
    from dtsm_jax.datasets.remote import FETCHERS

    def located(name: str) -> str:
        return (
            name
            if (name in (*FETCHERS, "spf", "auto") or is_number(name)) and not (folder / name).exists()
            else str(folder / Path(name).expanduser())
        )

    priors = {
        key: value for key, value in job.items() if key.endswith("_prior") and not isinstance(value, str)
    }
    job = {key: value for key, value in job.items() if key not in priors} | (
        {key: located(job[key]) for flags in FLAGS.values() for key in flags.files if key in job}
    )
    data, options = (
        {field.name: job[field.name] for field in dataclasses.fields(kind) if field.name in job}
        for kind in (DataOptions, ModelOptions)
    )
    model = load_model(
        ModelOptions(**options), [located(name) for name in job.get("source", [])], DataOptions(**data)
    )
    return model.replace(**priors) if priors else model


def _checked(part: dict[str, Any]) -> Job:
    from dtsm_jax.core.priors import prior_from_plain

    job: Job = {}
    for key, value in part.items():
        if key in _RUN_KEYS:
            raise InputError(f"{key!r} applies to the whole batch. Put it at the top of the file.")
        if key not in _JOB_KEYS:
            close = difflib.get_close_matches(key, [*_JOB_KEYS, *_RUN_KEYS, "grid", "jobs"], n=1)
            raise InputError(
                f"Unknown key {key!r}. "
                + (f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(_JOB_KEYS)}.")
            )
        if key == "window":
            if not isinstance(value, list) or len(value) != 2 or isinstance(value[0], list):
                raise InputError(
                    f'A window is a start and an end, like ["1990-01", "2007-12"], not {value!r}. Several go '
                    "in "
                    "[grid]."
                )
            job |= _checked(dict(zip(("start", "end"), value, strict=True)))
        elif key in ("start", "end") and isinstance(value, float | list):
            raise InputError(f'Write {key} as one date in quotes, like "1990-10", not {value!r}.')
        elif key == "source":
            if not value:
                raise InputError("source names no file. Leave it out to use the embedded yields.")
            job[key] = [_typed(key, each, str) for each in (value if isinstance(value, list) else [value])]
        elif key == "columns" and isinstance(value, dict):
            job[key] = ",".join(f"{name}={maturity}" for name, maturity in value.items())
        elif key in _PRIOR_KEYS or (key == "model_prior" and isinstance(value, dict)):
            try:
                job[key] = prior_from_plain(value)
            except (KeyError, TypeError):
                raise InputError(
                    f'Write {key} like {{family = "InverseGamma", shape = 2, scale = 0.01}}.'
                ) from None
        else:
            job[key] = _typed(key, value, (typing.get_args(_TYPES[key]) or [_TYPES[key]])[0])
    return job


def _typed(key: str, value: object, kind: type) -> object:
    """Return a value as its flag would give it. A list becomes text with commas."""
    if kind is str and not isinstance(value, dict | bool):
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if type(value) is not kind and not (kind is float and type(value) is int):
        raise InputError(f"{key!r} must be of type {kind.__name__}, not {value!r}.")
    return value
