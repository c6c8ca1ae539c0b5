"""What a strategy says at each decision."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FREE = -1


@dataclass(frozen=True)
class Rule:
    """A strategy, applied to a panel.

    Attributes:
        name: What the results call it.
        says: For each row of the panel, the arm that the strategy gives after that
            subject's history, or `FREE` where it leaves the choice to the subject.
    """

    name: str
    says: np.ndarray
