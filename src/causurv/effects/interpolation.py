"""Chebyshev interpolation, which turns a smooth function of a subject and a time into a few products."""

from dataclasses import dataclass

import numpy as np

from causurv.runtime.threads import slices

_DIGITS = 12


@dataclass(frozen=True)
class Interpolant:
    """A smooth f at every subject's `x` from its values at a few `nodes`: f(x_i) = sum_r basis(r)[i] f(nodes[r])."""

    x: np.ndarray
    nodes: np.ndarray
    node_weights: np.ndarray
    normaliser: np.ndarray

    @classmethod
    def over(cls, x: np.ndarray, pole_distance: float) -> "Interpolant":
        """Enough nodes for `_DIGITS` digits, if f is analytic within `pole_distance` of the real line."""
        centre, radius = (x.max() + x.min()) / 2, (x.max() - x.min()) / 2
        size = 1 if radius < 1e-13 else int(_DIGITS * np.log(10) / np.arcsinh(pole_distance / radius)) + 2
        angles = (np.arange(size) + 0.5) * np.pi / size
        nodes, node_weights = centre + radius * np.cos(angles), (-1.0) ** np.arange(size) * np.sin(angles)
        raw = cls(x, nodes, node_weights, np.ones(1))
        total = np.asarray(sum(raw.basis(chunk).sum(axis=0) for chunk in raw.chunks(len(x))))
        return cls(x, nodes, node_weights, 1 / total)

    def chunks(self, length: int) -> list[slice]:
        """Groups of nodes, small enough to hold an array of `length` for each."""
        return slices(len(self.nodes), max(2**21 // length, 4))

    def basis(self, chunk: slice) -> np.ndarray:
        """The Lagrange polynomials of some nodes at every x, by the barycentric formula."""
        values = self.x - self.nodes[chunk, None]
        values[values == 0] = 1e-200
        np.divide(self.node_weights[chunk, None], values, out=values)
        values *= self.normaliser
        return np.asarray(values)
