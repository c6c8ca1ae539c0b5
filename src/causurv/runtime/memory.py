"""Refuse, before it starts, work that clearly cannot fit in the memory that is left."""

import re
from pathlib import Path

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
    needed = subjects * sum(parts.values())
    if needed > _NEGLIGIBLE and needed > (free := free_bytes()):
        raise InputError(
            f"This analysis of {count(subjects, 'subject')} needs at least {needed / 1e9:.2f} GB of memory, and "
            f"{max(free, 0) / 1e9:.2f} GB is free. {max(parts, key=parts.__getitem__)}, or run it with more memory."
        )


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
