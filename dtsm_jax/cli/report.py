"""`dtsm report`."""

import sys
import warnings
from pathlib import Path


def report(
    fit: Path, /, *, out: Path | None = None, prob: float = 0.95, published: list[str] | None = None
) -> None:
    """Write the HTML report of a saved fit.

    Args:
        fit: The saved fit or sequential state, or the folder that dtsm fit wrote.
        out: The file or folder to write to. By default report.html beside the fit.
        prob: The probability of the credible bands.
        published: Draw the ACM and Kim-Wright premia in the report: us to download them, or a file. Repeat
            the flag for several files.
    """
    import dtsm_jax as dtsm

    result, target = dtsm.load(fit), out or (fit if fit.is_dir() else fit.parent)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        print(f"Wrote {dtsm.report(result, target, prob, published=published)}.")
    for warning in caught or []:
        print(f"dtsm: warning: {warning.message}", file=sys.stderr)
