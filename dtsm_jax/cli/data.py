"""`dtsm data`."""

import sys

from dtsm_jax.core.flags import DataOptions


def data(*source: str, options: DataOptions = DataOptions()) -> None:
    """Print the clean panel as CSV, and what was inferred or converted on standard error.

    Args:
        source: Files or folders of yields, or gsw or fred to download them. By default the embedded US
            yields.
    """
    panel = options.read(list(source))
    print(panel, file=sys.stderr)
    frame = panel.to_frame().rename(columns="{:g}m".format)
    frame.to_csv(sys.stdout, float_format="%.12g", lineterminator="\n")
