"""`dtsm scenario`."""

import sys
import warnings
from pathlib import Path

from dtsm_jax.support.files import require_folder


def scenario(
    fit: Path,
    conditions: Path,
    /,
    *,
    out: Path = Path("dtsm_scenario"),
    horizon: str | None = None,
    maturities: str | None = None,
    tolerance: float = 0,
    prob: float = 0.95,
    seed: int = 0,
) -> None:
    """Forecast under some conditions, and write scenario.csv, scenario.nc and scenario.html.

    Args:
        fit: The saved fit or sequential state, or the folder that dtsm fit wrote.
        conditions: A table with horizons or dates down, and maturities or macro series across. A blank is
            free.
        out: The folder to write to.
        horizon: How far to forecast, such as 36 or 5y. By default two years, or to the last condition.
        maturities: The yields to forecast. By default the model's.
        tolerance: The standard deviation of each condition that has none of its own, as 2 +- 0.25 has.
        prob: The probability of the bands.
        seed: The same seed gives the same paths.
    """
    import dtsm_jax as dtsm
    from dtsm_jax.data.maturities import to_months
    from dtsm_jax.plots.outputs import write_scenario
    from dtsm_jax.plots.scenarios import scenario_blocks
    from dtsm_jax.results.document import Summary
    from dtsm_jax.results.scenarios import Scenario
    from dtsm_jax.support.checks import band_probability

    band_probability(prob)
    require_folder(out)
    stored = dtsm.load(fit)
    result = stored.to_fit() if isinstance(stored, dtsm.Sequential) else stored
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        given = Scenario(
            result.record, conditions, to_months(horizon) if horizon else None, maturities, tolerance, seed
        )
        free = Scenario(result.record, None, given.horizons, maturities, 0, seed)
    written = write_scenario(result, given, free, out, prob)
    print(Summary(scenario_blocks(result, given, free, prob)))
    print(f"\nWrote {', '.join(map(str, written))}.")
    for words in (*(warning.message for warning in caught or []), *result.warnings):
        print(f"dtsm: warning: {words}", file=sys.stderr)
