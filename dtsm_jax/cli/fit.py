"""`dtsm fit`."""

import dataclasses
import sys
import warnings
from pathlib import Path

from dtsm_jax.cli.options import ModelOptions, SamplerOptions, load_model, model_flags
from dtsm_jax.core.flags import DataOptions
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.files import require_folder


def fit(
    *source: str,
    out: Path = Path("dtsm_fit"),
    prob: float = 0.95,
    published: list[str] | None = None,
    data: DataOptions = DataOptions(),
    model: ModelOptions = ModelOptions(),
    sampler: SamplerOptions = SamplerOptions(),
) -> None:
    """Fit a model, print its summary, and write posterior.nc, term_premium.csv and report.html.

    Args:
        source: Files or folders of yields, or gsw or fred to download them. By default the embedded US
            yields.
        out: The folder to write to.
        prob: The probability of the credible bands.
        published: Draw the ACM and Kim-Wright premia in the report: us to download them, or a file. Repeat
            the flag for several files.
    """
    import dtsm_jax as dtsm
    from dtsm_jax.plots.estimate_report import estimate_blocks
    from dtsm_jax.plots.outputs import premia_for, write_outputs
    from dtsm_jax.results.document import Summary
    from dtsm_jax.support.checks import band_probability

    band_probability(prob)
    require_folder(out)
    built = load_model(model, list(source), data)
    others = premia_for(built, published)
    faults = list(others.faults)
    if estimate := getattr(model_flags(model), "estimate", None):
        if dataclasses.replace(sampler, seed=0, progress=True) != SamplerOptions():
            raise InputError(f"--model {model.model} has no sampler, so of its flags only --seed applies.")
        result = estimate(built, sampler.seed)
    else:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            result = dtsm.fit(built, **dataclasses.asdict(sampler))
        faults += [
            str(each.message) for each in caught or [] if each.category in (UserWarning, ConvergenceWarning)
        ]
    written = write_outputs(result, out, prob, others)
    print(Summary(estimate_blocks(result, prob)) if estimate else result.summary(prob))
    print(f"\nWrote {', '.join(map(str, written))}.")
    for fault in faults:
        print(f"dtsm: warning: {fault}", file=sys.stderr)
