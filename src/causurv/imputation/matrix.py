"""The matrix of an imputation model, in which a category with many levels takes one code for each subject."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from causurv.data.risk_sets import group_sum


@dataclass(frozen=True)
class ModelMatrix:
    """The columns `numbers`, and after them an indicator for each level of each category, less the level's share.

    Each category has its subjects' `codes` and its levels' `shares`.
    """

    numbers: np.ndarray
    codes: tuple[np.ndarray, ...] = ()
    shares: tuple[np.ndarray, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.numbers.shape[1] + sum(map(len, self.shares)))

    def take(self, rows: np.ndarray, columns: np.ndarray) -> "ModelMatrix":
        """Some rows, with some columns of the numbers and all the categories."""
        numbers = self.numbers.take(rows, 0).take(columns, 1)
        return replace(self, numbers=numbers, codes=tuple(codes[rows] for codes in self.codes))

    def times(self, coef: np.ndarray) -> np.ndarray:
        """X b, for one vector of coefficients or a column of them for each response."""
        found = self.numbers @ coef[: self.numbers.shape[1]]
        for codes, shares, place in self._categories():
            found += (coef[place] - shares @ coef[place])[codes]
        return np.asarray(found)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """X'v, for one value for each row or several."""
        return np.concatenate([self.numbers.T @ values, *self._level_totals(values)])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X'WX."""
        rooted, size = self.numbers * np.sqrt(weights)[:, None], self.numbers.shape[1]
        gram = np.empty((self.width, self.width))
        gram[:size, :size] = rooted.T @ rooted
        for codes, shares, place in self._categories():
            weighted = self.numbers * weights[:, None]
            gram[place, :size] = _centred(group_sum(codes, weighted, len(shares)), shares)
            gram[:size, place] = gram[place, :size].T
            for other_codes, other_shares, other_place in self._categories():
                pairs = codes.astype(np.int64) * len(other_shares) + other_codes
                crossed = np.bincount(pairs, weights, len(shares) * len(other_shares)).reshape(len(shares), -1)
                gram[place, other_place] = _centred(_centred(crossed, shares).T, other_shares).T
        return gram

    def _level_totals(self, values: np.ndarray) -> list[np.ndarray]:
        return [_centred(group_sum(codes, values, len(shares)), shares) for codes, shares, _ in self._categories()]

    def _categories(self) -> list[tuple[np.ndarray, np.ndarray, slice]]:
        """Each one's codes, shares and columns."""
        edges = accumulate(map(len, self.shares), initial=self.numbers.shape[1])
        return list(zip(self.codes, self.shares, (slice(*ends) for ends in pairwise(edges))))


def _centred(sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """From sums by level, which are products with the indicators, the products with the centred indicators."""
    return np.asarray(sums - np.multiply.outer(shares, sums.sum(axis=0)))
