"""Whom an effect is for. A subject counts by h(p), the tilting function of its chances p of each arm.

With s = h + sum_b (dh / dp_b) (1(A = b) - p_b), an arm's estimate is sum[s V + h (phi - V)] / sum[s], where V is the
outcome models' value and phi the doubly robust one for the whole cohort.
"""

from dataclasses import dataclass

import numpy as np

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.errors import InputError, listing
from causurv.input_types import Label


@dataclass(frozen=True)
class Population:
    """Everyone (h = 1), the subjects of one `arm` (h is its chance), or the `overlap` (h = 1 / sum(1 / p))."""

    arm: int | None = None
    overlap: bool = False

    @classmethod
    def of(cls, given: Label, arms: Arms) -> "Population":
        """Read `population=`. An arm's own label wins over the words treated, control and overlap."""
        if given == "all":
            return cls()
        if (place := coding.match(given, list(arms.labels))) is not None:
            return cls(arm=place)
        words = {"control": cls(arm=0), "overlap": cls(overlap=True)} | (
            {"treated": cls(arm=1)} if arms.count == 2 else {}
        )
        if isinstance(given, str) and given in words:
            return words[given]
        problem = "could be any of several arms" if given == "treated" else "is not known"
        raise InputError(
            f"population={given!r} {problem}. Choose from {listing(['all', *words])}, or a level of column "
            f"{arms.column!r}: {listing(arms.labels, 12)}."
        )

    @property
    def is_everyone(self) -> bool:
        """Whether there is no tilt."""
        return self.arm is None and not self.overlap

    def divides_by(self, arm: int) -> bool:
        """Whether an arm's weights grow without bound as its chance falls."""
        return not self.overlap and arm != self.arm

    def tilt(self, chances: np.ndarray) -> np.ndarray | float:
        """h, from chances as subjects by arms."""
        if self.overlap:
            return np.asarray(1 / (1 / chances).sum(axis=1))
        return 1.0 if self.arm is None else chances[:, self.arm]

    def weights(self, arm: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """h over each subject's chance of the arm that it was in."""
        return np.asarray(self.tilt(chances) / chances[np.arange(len(arm)), arm])

    def members(self, arm: np.ndarray, chances: np.ndarray | None) -> np.ndarray:
        """s, by how much each subject belongs. For the overlap, which needs `chances`, it is its weight squared."""
        if self.overlap:
            assert chances is not None
            return self.weights(arm, chances) ** 2
        return np.ones(len(arm)) if self.arm is None else (arm == self.arm).astype(float)

    def elasticities(self, arm: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """The derivatives of log `weights` in the log of each chance."""
        places = np.arange(chances.shape[1])
        own = (arm[:, None] == places).astype(float)
        if self.overlap:
            return np.asarray(np.reshape(self.tilt(chances), (-1, 1)) / chances - own)
        return np.asarray((places == self.arm) - own)

    def describe(self, arms: Arms) -> str:
        """Who they are, as in 'among ...'."""
        if self.overlap:
            return "the overlap population, who could most plausibly have had each treatment"
        return "all subjects" if self.arm is None else f"those who had {arms.describe(self.arm)}"


EVERYONE = Population()
