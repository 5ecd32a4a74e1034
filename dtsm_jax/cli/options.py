"""Groups of flags that several commands share. Each flag has the name of its Python argument."""

import dataclasses
import importlib
from typing import TYPE_CHECKING, Annotated

from cyclopts import Group, Parameter

from dtsm_jax.core.flags import OF_YIELDS, DataOptions, ModelFlags
from dtsm_jax.core.registry import BUILT_IN
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model

FLAGS: dict[str, type[ModelFlags]] = {
    key: importlib.import_module(f"{entry.package}.flags").Flags for key, entry in BUILT_IN.items()
}
DEFAULT_MODEL = next(iter(FLAGS))
SAMPLERS = tuple(
    dict.fromkeys(["auto", "nuts", *(name for each in FLAGS.values() for name in each.samplers)])
)

_MODEL = Parameter(name="*", group=Group("Model", sort_key=2))
_PAPERS_SAMPLERS = " ".join(
    f"For {key}: {', '.join(each.samplers)}." for key, each in FLAGS.items() if each.samplers
)


def applies(argument: str, model: str) -> bool:
    """Return whether a model takes an argument. One that none claims is for all."""
    takers = [
        key for key, flags in FLAGS.items() if argument in (*_fields(flags), *flags.data_flags, *flags.priors)
    ]
    return model in takers or not (takers or argument in OF_YIELDS)


@_MODEL
@dataclasses.dataclass(frozen=True, kw_only=True)
class DefaultModelOptions(FLAGS[DEFAULT_MODEL]):  # type: ignore[valid-type, misc]
    """The arguments of the default model."""


@_MODEL
@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions(*reversed(FLAGS.values())):  # type: ignore[misc]
    """Which model to fit, and the flags of every one."""

    model: Annotated[str, Parameter(help=f"{', '.join(FLAGS)}.")] = DEFAULT_MODEL


def load_model(options: ModelOptions | DefaultModelOptions, sources: list[str], data: DataOptions) -> "Model":
    """Return the model with its data. A flag that belongs to another model is an error."""
    from dtsm_jax.support.checks import one_of

    key = one_of("--model", getattr(options, "model", DEFAULT_MODEL), FLAGS)
    for group in (options, data):
        for field in dataclasses.fields(group):
            if not applies(field.name, key) and getattr(group, field.name) != field.default:
                raise InputError(f"--{field.name.replace('_', '-')} does not apply to --model {key}.")
    return model_flags(options).load(sources, data)


def model_flags(options: ModelOptions | DefaultModelOptions) -> ModelFlags:
    """Return the flags of the chosen model alone."""
    flags = FLAGS[getattr(options, "model", DEFAULT_MODEL)]
    return flags(**{name: getattr(options, name) for name in _fields(flags)})


def _fields(flags: type[ModelFlags]) -> list[str]:
    return [field.name for field in dataclasses.fields(flags)]


@Parameter(name="*", group=Group("Sampler", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class SamplerOptions:
    """How to draw from the posterior."""

    sampler: Annotated[str, Parameter(help=f"auto, nuts, or a paper's own. {_PAPERS_SAMPLERS}")] = "auto"
    chains: int = 4
    """The number of chains."""
    draws: int = 5000
    """The number of draws that each chain keeps."""
    warmup: int | None = None
    """The number of draws that each chain discards first."""
    proposals: str = "tailored"
    """For the block samplers of jsz, tailored or random_walk."""
    seed: int = 0
    """The same seed gives the same draws."""
    device: str | None = None
    """cpu, gpu, or one device such as gpu:1."""
    checkpoint: str | None = None
    """A folder that lets an interrupted fit go on where it stopped."""
    progress: bool = True
    """Show a progress bar in a terminal."""
