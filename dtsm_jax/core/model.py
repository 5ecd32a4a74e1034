"""`Model`: the one class through which the library reaches any model, ours or a user's."""

import abc
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Self

import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import registry, samples
from dtsm_jax.core.learning import Learner
from dtsm_jax.core.spec import Spec
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.inference.chains import Run, Sampler, Settings
from dtsm_jax.support.checks import valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.threads import cached_property


class Model(abc.ABC):
    """A Gaussian affine term structure model with its data and priors. Subclass it to bring your own.

    A subclass names its factors, and writes `prior` and `affine_model`. Its factors are then latent, and each
    yield has an independent normal error whose standard deviation is the parameter `sigma_e`. It keeps any
    further argument of its constructor in an attribute of the same name.

    Args:
        panel: Monthly or quarterly yields from `read_yields`, or a DataFrame for it to read.
        maturities: By default all of the panel's if there are at most 20.

    Attributes:
        name: What a saved fit calls the class. By default the class's own name.
        factor_names: One name for each factor.
        dims: The axes of some parameters, for labels: "factor", "driver", "shock", "risk" or "maturity".
        panel: The dates and maturities that the model uses.
        full_panel: The panel that was passed in.
        restrictions: "select", "none", or the risk prices that are free.
    """

    name: ClassVar[str]
    factor_names: tuple[str, ...]
    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    restrictions: str | tuple[int, ...] = ()

    def __init_subclass__(cls) -> None:
        for base in filter(registry.is_built_in, cls.__mro__[1:]):
            if cls.affine_model is not vars(base)["affine_model"]:
                raise InputError(
                    f"{base.__name__}'s samplers and analyses would ignore the affine_model of "
                    f"{cls.__name__}. Subclass dtsm.Model instead."
                )
        cls.name = registry.register(cls)
        if "prior" in vars(cls):
            cls.prior = _recording(vars(cls)["prior"])  # type: ignore[method-assign, assignment]

    def __init__(
        self, panel: YieldPanel | pd.DataFrame, maturities: Iterable[Maturity] | None = None
    ) -> None:
        self.full_panel = samples.as_yields(panel, self.name)
        self.panel = samples.filtered_sample(self.full_panel, maturities, _count_factors(self), self.name)

    @abc.abstractmethod
    def prior(self) -> dict[str, Array]:
        """Draw the parameters with `numpyro.sample`, and return them by name. Each becomes a site."""

    @abc.abstractmethod
    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the short rate, the Q and P dynamics and the shocks of one draw, in pure JAX.

        Rates and factors are in percent per year, and the dynamics take one step each period of the panel.
        """

    def observe(self, params: Mapping[str, Array]) -> None:
        """Observe the data in a NumPyro program, and rule out explosive dynamics. `Predictive` simulates."""
        from dtsm_jax.core.programmed import observe_yields  # NumPyro takes a second to import.

        observe_yields(self, params)

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The posterior as a NumPyro model function: `observe(prior())`. It needs float64 to be on."""
        return functools.partial(_program, self)

    def samplers(self) -> dict[str, Sampler]:
        """Return the samplers that `fit` may use, by name."""
        return {
            "auto": Sampler(functools.partial(_sample_program, self, "auto"), needs="fixed"),
            "nuts": Sampler(functools.partial(_sample_program, self, "nuts"), needs="fixed"),
        }

    def learner(self, spike: str) -> Learner | None:
        """Return what carries particles through the model's dates, if it has a particle step."""
        return None

    @cached_property
    def spec(self) -> Spec:
        """The numbers and code behind the model. Its members are the library's, not a promise."""
        from dtsm_jax.core.programmed import Programmed

        return Programmed(self)

    @property
    def maturities(self) -> list[float]:
        """The maturities that the model uses, in months."""
        return self.panel.maturities

    @property
    def is_selecting(self) -> bool:
        """Whether the data choose the restrictions."""
        return self.restrictions == "select"

    def log_likelihood(self, params: Mapping[str, object]) -> float:
        """Return the log density of the data, with all constants. Latent factors are integrated out."""
        return self.spec.log_likelihood(self.spec.checked_params(params))

    def simulate(self, params: Mapping[str, object], n_dates: int = 300, seed: int = 0) -> YieldPanel:
        """Return yields drawn from the model, at its maturities and from its first date on."""
        checked = self.spec.checked_params(params), whole_number("n_dates", n_dates, 1), valid_seed(seed)
        return self.spec.simulated(*checked)

    def describe(self) -> str:
        """Return the model in one line."""
        return f"{self.name} with the factors {', '.join(self.factor_names)}"

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build this model again."""
        names = list(inspect.signature(type(self)).parameters)
        if absent := [name for name in names if not hasattr(self, name)] or ["panel"] * (
            "panel" not in names
        ):
            raise InputError(
                f"{self.name} must take its data as `panel`, and keep each argument in an attribute of the "
                f"same name, but lacks {absent[0]!r}. Add that, or write its method `arguments`."
            )
        return {name: getattr(self, name) for name in names} | {"panel": self.full_panel}

    def replace(self, **changes: object) -> Self:
        """Return a model with some arguments changed, as in `model.replace(g=1000)`."""
        arguments = self.arguments()
        if unknown := sorted(set(changes) - set(arguments)):
            raise InputError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. It has {', '.join(arguments)}."
            )
        is_fixed = (
            not isinstance(changes.get("restrictions", ""), str) or changes.get("restrictions") == "none"
        )
        if is_fixed and "model_prior" in arguments:
            arguments["model_prior"] = None
        model = type(self)(**arguments | changes)  # type: ignore[arg-type]
        if "maturities" not in changes:  # They are passed on as a list, without the notes on their choice.
            lost = [
                note
                for note in self.panel.notes
                if samples.is_on_maturities(note) and note not in model.panel.notes
            ]
            is_same_data = getattr(changes.get("panel", self.panel), "source", None) == self.panel.source
            model.panel.notes += tuple(lost) * is_same_data
        return model

    def __repr__(self) -> str:
        return f"<{self.describe()}; {self.panel.describe()}>"


def require_model(model: object, kind: type = Model) -> None:
    """Refuse anything that is not a model of this kind."""
    if not isinstance(model, kind):
        wanted = ", such as dtsm.JSZ(panel)," if kind is Model else f" from dtsm.{kind.__name__},"
        raise InputError(f"Pass a model{wanted} not a {type(model).__name__}.")


def samplers_of(model: Model) -> dict[str, Sampler]:
    """Return a model's samplers, without hand-written ones that would ignore a subclass's own program."""
    return Model.samplers(model) if _is_newer(model, ("prior", "observe"), "samplers") else model.samplers()


def learner_of(model: Model, spike: str) -> Learner | None:
    """Return a model's particle step, on the same terms."""
    return None if _is_newer(model, ("prior", "observe"), "learner") else model.learner(spike)


def with_constants(model: Model, **data: object) -> Model:
    """Return the model on other data, with whatever it estimated from its own held fixed."""
    return model.replace(**data, **{name: each.data for name, each in model.spec.constants().items()})


def fingerprint(model: Model) -> list[float]:
    """Return numbers that change when the code of a user's model does. A built-in model has none."""
    if registry.is_built_in(type(model)):
        return []
    from dtsm_jax.core.programmed import probe

    return probe(model)


def _is_newer(model: Model, methods: Iterable[str], than: str) -> bool:
    """Return whether a subclass overrides any of some methods, but not another that rests on them."""

    def depth(name: str) -> int:
        return next(place for place, kind in enumerate(type(model).__mro__) if name in vars(kind))

    return min(map(depth, methods)) < depth(than)


def _count_factors(model: Model) -> int:
    names = getattr(model, "factor_names", None)
    if not isinstance(names, tuple | list) or not names or len(set(map(str, names))) < len(names):
        raise InputError(
            f"{model.name} must name its factors before Model.__init__ runs, each once, as in "
            "factor_names = ('slow', 'fast')."
        )
    return len(names)


def _recording(prior: Callable[[Model], dict[str, Array]]) -> Callable[[Model], dict[str, Array]]:
    """Have a prior record what it derives as sites. When one prior calls another, the outermost does."""

    @functools.wraps(prior)
    def outermost(model: Model) -> dict[str, Array]:
        from dtsm_jax.core.distributions import recorded

        return recorded(lambda: prior(model)) if type(model).prior is outermost else prior(model)

    return outermost


def _program(model: Model) -> None:
    require_float64()
    model.observe(model.prior())


def _sample_program(model: Model, method: str, settings: Settings) -> Run:
    from dtsm_jax.inference import programs

    return programs.sample(model.numpyro_model, list(model.spec.labels()[0]), method, settings)
