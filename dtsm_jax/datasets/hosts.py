"""What is known of each publisher's site."""

import os
from typing import NamedTuple

from dtsm_jax.support.version import __version__


class Host(NamedTuple):
    """A place that data are downloaded from."""

    usual_address: str
    variable: str
    """The environment variable that gives another address."""
    agent: str | None
    """The User-Agent that it answers, or None for Python's own."""

    @property
    def address(self) -> str:
        """The address to ask."""
        return os.environ.get(self.variable) or self.usual_address


BOARD = Host(
    "https://www.federalreserve.gov/data/yield-curve-tables/feds200628.csv",
    "DTSM_GSW_URL",
    agent=f"dtsm_jax/{__version__}",  # It is reported to refuse Python's own with a 403.
)
FRED = Host(
    "https://fred.stlouisfed.org/graph/fredgraph.csv",
    "DTSM_FRED_URL",
    agent=None,  # It is reported to leave a request with an unfamiliar one waiting until it times out.
)
PHILADELPHIA = Host(
    "https://www.philadelphiafed.org/-/media/frbp/assets/surveys-and-data/"
    "survey-of-professional-forecasters/data-files/files/",
    "DTSM_SPF_URL",
    agent=f"dtsm_jax/{__version__}",
)
NEW_YORK = Host(
    "https://www.newyorkfed.org/medialibrary/media/research/data_indicators/ACMTermPremium.xls",
    "DTSM_ACM_URL",
    agent=f"dtsm_jax/{__version__}",
)
KIM_WRIGHT = Host(
    "https://www.federalreserve.gov/data/yield-curve-tables/feds200533.csv", "DTSM_KW_URL", agent=BOARD.agent
)
