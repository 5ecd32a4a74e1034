"""How much work the default sampler spends on a target."""

from typing import NamedTuple


class Effort(NamedTuple):
    """What to settle for, given the cost of one density."""

    batch: int = 1024
    """How many rows one compiled call takes on a CPU."""
    good_efficiency: float = 0.55
    """The warm-up ends once the weights are this even."""
    telling_efficiency: float = 0.05
    """With weights this even, a mode's mass is known well enough to say that it hardly counts."""
    share_of_steps: float = 1.0
    """The run takes this share of the usual steps, for about that share of the effective size."""
    least_share: float = 0.0
    """If any effective size is under this share of the draws, the run starts afresh."""
    relearns: bool = True
    """Whether such a run teaches the proposal first. If not, the next one takes twice the steps."""


ORDINARY = Effort()
WATCHFUL = Effort(least_share=0.1)
"""For a density whose noisy weights can hold a chain still without showing in their tail."""
COSTLY = Effort(128, 0.15, 0.0, 0.2, 0.06, False)
"""Its few draws would spoil a sound proposal, so it does not learn from them."""
