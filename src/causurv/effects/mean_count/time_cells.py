"""The event times up to the last horizon, grouped in cells within which a censoring weight is held constant."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from causurv.data.ordering import cell_edges
from causurv.data.risk_sets import ratio
from causurv.effects.mean_count.marginal import CountingProcesses, EventWeights
from causurv.learners.linear.cox import Cox, baseline_increments

MOST_CELLS = 256


@dataclass(frozen=True)
class TimeCells:
    """Cell k holds the times at positions `bounds[k]` to `bounds[k + 1]`. With few times, each has a cell."""

    counting: CountingProcesses
    bounds: np.ndarray

    @classmethod
    def of(cls, counting: CountingProcesses, horizons: np.ndarray) -> "TimeCells":
        """Share the events and deaths evenly, and end a cell at each horizon."""
        times, happened = counting.times, counting.events.sum(axis=0)
        if counting.deaths is not None:
            happened = happened + counting.deaths.sum(axis=0)
        within = times <= horizons[-1]
        edges = cell_edges(np.repeat(times[within], happened[within].astype(np.int64)), MOST_CELLS)
        return cls(counting, np.union1d(0, np.searchsorted(times, np.append(edges, horizons), "right")))

    @property
    def edges(self) -> np.ndarray:
        """Each cell's last time."""
        return np.asarray(self.counting.times[self.bounds[1:] - 1])

    @property
    def middles(self) -> np.ndarray:
        """Each cell's middle time."""
        return np.asarray(self.counting.times[(self.bounds[:-1] + self.bounds[1:]) // 2])

    @property
    def sizes(self) -> np.ndarray:
        """The number of times in each cell, as a column."""
        return np.diff(self.bounds)[:, None]

    @property
    def elapsed(self) -> np.ndarray:
        """The share of a cell that is over before its average time: 0 for a single time, and near 1/2 for many."""
        return np.asarray((1 - 1 / self.sizes) / 2)

    def mean_weights(self, event_weights: EventWeights) -> np.ndarray:
        """The mean weight of an event in each cell, as cells by horizons."""

        def mean(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.add.reduceat(values[: self.bounds[-1]], self.bounds[:-1]) / self.sizes[:, 0])

        times = np.minimum(mean(event_weights.times), self.edges)
        return replace(event_weights, times=times, base=mean(event_weights.base)).columns(slice(None))

    def observed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """As cells by subjects: the share of the cell's times at risk, the events, and the deaths."""
        counting, risk = self.counting, self.counting.risk
        assert risk.entry is not None
        first = np.searchsorted(counting.subject, rows)
        number = np.searchsorted(counting.subject, rows, "right") - first
        heads = np.cumsum(number) - number
        spells = np.repeat(first - heads, number) + np.arange(number.sum())
        covered = np.diff(np.clip(self.bounds[:, None], risk.entry[spells], risk.exit[spells]), axis=0)

        def tally(matrix: sparse.csr_array) -> np.ndarray:
            own, cells = matrix[rows].tocoo(), len(self.bounds)
            cell = np.searchsorted(self.bounds, own.col, "right") - 1
            return np.bincount(cell * len(rows) + own.row, own.data, cells * len(rows)).reshape(cells, -1)[:-1]

        deaths = None if counting.deaths is None else tally(counting.deaths)
        return np.add.reduceat(covered, heads, axis=1) / self.sizes, tally(counting.events), deaths


class HazardDerivatives:
    """Derivatives of the arms' means in a model's log hazard increments, on the cells that end at `edges`.

    The sums by subject lead to the model's coefficients, and those by cell to its baseline.
    """

    def __init__(self, subjects: int, edges: np.ndarray, horizons: int, arms: int) -> None:
        self.edges = edges
        self.by_subject = np.zeros((subjects, horizons, arms))
        self.by_cell = np.zeros((len(edges), horizons, arms))

    def add(self, rows: np.ndarray, horizon: int, arm: int, by_log_increment: np.ndarray) -> None:
        """Take in a block's derivatives, as cells by subjects."""
        self.by_subject[rows, horizon, arm] += by_log_increment.sum(axis=0)
        self.by_cell[:, horizon, arm] += by_log_increment.sum(axis=1)

    def by_log_jump(self, model: Cox, times: np.ndarray, arm: int, horizons: slice = slice(None)) -> np.ndarray:
        """Share each cell's derivative among the baseline's jumps at `times`."""
        cell, jumps = np.searchsorted(self.edges, times), baseline_increments(model, times)
        share = ratio(jumps, np.bincount(cell, jumps)[cell]) * (cell < len(self.edges))
        return np.asarray(self.by_cell[:, horizons, arm].take(cell, axis=0, mode="clip") * share[:, None])
