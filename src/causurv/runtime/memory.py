"""Refuse, before it starts, work that clearly cannot fit in the memory that is left."""

import gc
import re
from pathlib import Path
from types import FrameType, FunctionType, ModuleType

import numpy as np

from causurv.errors import InputError, count

# Bytes for each subject. They are on the low side, so that nothing which would have fitted is refused.
_SUBJECT, _COLUMN, _FLOAT, _FORESTS = 120, 2, 8, 1000
FLOATS = 1.5  # Held for each subject and estimate: the contrasts' deviations, and the arms' values behind them.
_NEGLIGIBLE = 2**27
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# The folder, limit, use and reclaimable cache of a control group, in versions 2 and 1.
_VERSIONS = (
    ("", "memory.max", "memory.current", "file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
)


def require_memory(
    subjects: int, *, columns: int = 0, estimates: int = 0, floats: float = FLOATS, forests: bool = False
) -> None:
    """Refuse if the least that these sizes need is more than is free, and name the change that saves most."""
    by_column, by_estimate = _COLUMN * columns, _FLOAT * floats * estimates
    parts = {
        "Analyse a random sample of the subjects": _SUBJECT,
        f"Use fewer covariates or levels ({count(columns, 'column')} now), or give them as sparse features": by_column,
        f"Give fewer horizons or methods at a time ({count(estimates, 'estimate')} now)": by_estimate,
        "Use learners='parametric' or 'lasso'": _FORESTS * forests,
    }
    whom, remedy = count(subjects, "subject"), max(parts, key=parts.__getitem__)
    require_bytes(subjects * sum(parts.values()), f"This analysis of {whom}", remedy)


def require_bytes(needed: float, work: str, remedy: str, free: float | None = None) -> None:
    """Refuse `work` that needs more than is `free`, which by default is what is free at present."""
    if needed <= _NEGLIGIBLE:
        return
    free = free_bytes() if free is None else free
    if needed > free:
        raise InputError(
            f"{work} needs at least {needed / 1e9:.2f} GB of memory, and {max(free, 0) / 1e9:.2f} GB is free. "
            f"{remedy}, or run it with more memory."
        )


def own_bytes(holder: object, shared: object) -> int:
    """The size of the arrays that `holder` keeps alive and `shared` does not."""
    others = _arrays(shared)
    return sum(array.nbytes for key, array in _arrays(holder).items() if key not in others)


def _arrays(holder: object) -> dict[int, np.ndarray]:
    """The arrays that can be reached from `holder`, by their ids. A view counts as the array behind it."""
    seen: dict[int, object] = {}
    waiting = [holder]
    while waiting:
        one = waiting.pop()
        if id(one) not in seen and not isinstance(one, type | ModuleType | FunctionType | FrameType):
            seen[id(one)] = one
            waiting += [one.base] if isinstance(one, np.ndarray) else gc.get_referents(one)
    arrays = (one for one in seen.values() if isinstance(one, np.ndarray))
    return {id(one): one for one in arrays if not isinstance(one.base, np.ndarray) and 0 not in one.strides}


def free_bytes() -> float:
    """The least that the machine, the control groups and the address-space limit leave. Infinite if unknown."""
    swap = 1024 * (_number(_PROC / "meminfo", "SwapFree:") or 0)
    left = [room + swap for room in _left_in_groups()]
    if (unused := _number(_PROC / "meminfo", "MemAvailable:")) is not None:
        left.append(1024 * unused + swap)
    if (limit := _number(_PROC / "self/limits", "Max address space")) is not None:
        left.append(limit - 1024 * (_number(_PROC / "self/status", "VmSize:") or 0))
    return min(left, default=float("inf"))


def _left_in_groups() -> list[int]:
    """For this process's control group and those above it."""
    paths = re.findall(r"^\d+:(?:memory)?:/(.*)$", _text(_PROC / "self/cgroup"), re.MULTILINE)
    groups = {group for path in ["", *paths] for group in (Path(path), *Path(path).parents)}
    left = []
    for version, limit_file, use_file, cache in _VERSIONS:
        for folder in (_CGROUPS / version / group for group in groups):
            if (limit := _number(folder / limit_file)) is not None:
                left.append(limit - (_number(folder / use_file) or 0) + (_number(folder / "memory.stat", cache) or 0))
    return left


def _number(path: Path, label: str = "") -> int | None:
    """The number after `label` at the start of a line. None if there is none, as for "max" or "unlimited"."""
    found = re.search(rf"^{label}[ \t]*(\d+)", _text(path), re.MULTILINE)
    return int(found[1]) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
