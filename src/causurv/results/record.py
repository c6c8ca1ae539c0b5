"""How a result was made: the call, the seed and the software."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from platform import python_version

from causurv.runtime.progress import showing
from causurv.runtime.threads import budget


@dataclass(frozen=True)
class Record:
    """How a result was made. `arguments` holds each keyword as it would be typed."""

    function: str
    arguments: Mapping[str, str]
    level: float
    seed: int
    resamples: int
    versions: Mapping[str, str]
    n_jobs: int | None
    progress: bool | None

    @contextmanager
    def running(self, label: str) -> Iterator[None]:
        """Do later work on a result with the call's threads and its wish for progress."""
        with budget(self.n_jobs), showing(self.progress, label):
            yield

    @property
    def call(self) -> str:
        """The call as Python."""
        typed = [value if name == "data" else f"{name}={value}" for name, value in self.arguments.items()]
        return f"cs.{self.function}(\n    " + ",\n    ".join(typed) + ",\n)"


@cache
def versions() -> dict[str, str]:
    """The software that the numbers depend on."""
    packages = ("causurv", "numpy", "scipy", "pandas", "scikit-learn", "numba", "formulaic")
    return {name: metadata.version(name) for name in packages} | {"python": python_version()}
