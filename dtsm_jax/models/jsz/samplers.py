"""The samplers of JSZ, by name."""

import functools

from dtsm_jax.inference.chains import Run, Sampler, Settings
from dtsm_jax.models.jsz import auto
from dtsm_jax.models.jsz.spec import JSZSpec


def samplers(spec: JSZSpec) -> dict[str, Sampler]:
    """Return the default, and the block samplers of Bauer (2016)."""

    def in_blocks(method: str) -> Sampler:
        needs_g = "The spike of 'ssvs' is narrower than its slab only if g exceeds 1. Use 'auto' or 'gvs'."
        extras = {"surveys": spec.surveys, "a lower bound": spec.bound, "macro factors": spec.macro}
        parts = " or ".join(name for name, part in extras.items() if part)
        cannot = f"The sampler {method!r} is for the paper's model, and cannot take {parts}. Use 'auto'."
        return Sampler(
            functools.partial(_sample_in_blocks, spec, method),
            needs="fixed" if method == "gibbs" else "selected",
            has_walks=True,
            refusal=cannot if parts else needs_g * (method == "ssvs" and spec.choices.g <= 1),
        )

    blocks = {method: in_blocks(method) for method in ("gibbs", "gvs", "ssvs", "rjmcmc")}
    return {"auto": Sampler(functools.partial(auto.sample, spec)), **blocks}


def _sample_in_blocks(spec: JSZSpec, method: str, settings: Settings) -> Run:
    from dtsm_jax.models.jsz import blocks  # BlackJAX takes a second to import.

    return blocks.sample(spec, settings, method, settings.proposals == "random_walk")
