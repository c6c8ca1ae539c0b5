"""A pickled result: each of our objects is a record of its kind and its fields.

The pickle names one thing of ours, `causurv._restore`. Arrays, tables and other people's learners are left to the
pickler in use, so joblib can still map arrays and cloudpickle can still carry a learner from a notebook.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import TypedDict, TypeVar

from causurv.errors import InputError
from causurv.remarks import Remark
from causurv.storage.kinds import KINDS, REMEDY, class_of, is_ours, kind_of
from causurv.storage.scaffolding import RENAMED_FIELDS, RESULTS_WITH_SCAFFOLDING, SCAFFOLDING

FORMAT_VERSION = 4
_NEWER = "This result was saved by a newer causurv. Upgrade to open it."

T = TypeVar("T")


class State(TypedDict):
    """What is stored of one object."""

    format_version: int
    kind: str
    fields: dict[str, object]


Reduced = tuple[Callable[[State], object], tuple[State]]


def _restore(state: State) -> object:
    """Rebuild one object of a pickled result. Users' files call this as `causurv._restore`."""
    check_version(state["format_version"])
    if state["kind"] not in KINDS:
        raise InputError(_NEWER)
    own, fields = class_of(state["kind"]), state["fields"]
    if state["format_version"] < 3:
        fields = from_version_2(state["kind"], fields)
    if state["format_version"] < 4:
        fields = from_version_3(state["kind"], fields)
    if own is Remark:
        return _remark(fields)
    if issubclass(own, tuple):
        return own(**fields)
    restored: object = object.__new__(own)
    vars(restored).update(fields)
    fill_defaults(restored)
    return restored


_restore.__module__ = "causurv"


def _remark(fields: dict[str, object]) -> Remark:
    """A stored remark. Before version 4 it had no `words`, so which of its figures are counts is unknown."""
    remark = Remark(str(fields["text"]))
    remark.__setstate__({"code": remark.code, "fields": remark.fields} | fields)
    return remark


def from_version_3(kind: str, fields: dict[str, object]) -> dict[str, object]:
    """An object's fields without the subjects' data that a recorded call could spell out."""
    if kind != "Record":
        return fields
    from causurv.storage.calls import without_data

    arguments = fields["arguments"]
    assert isinstance(arguments, dict)
    return fields | {"arguments": {keyword: without_data(keyword, text) for keyword, text in arguments.items()}}


def from_version_2(kind: str, fields: dict[str, object]) -> dict[str, object]:
    """An object's fields under today's names. Warnings and notes were plain strings, and are now "uncoded"."""
    found = {RENAMED_FIELDS.get(kind, {}).get(name, name): value for name, value in fields.items()}
    for name in ("warnings", "notes") if kind in RESULTS_WITH_SCAFFOLDING else ():
        said = found.get(name, ())
        assert isinstance(said, tuple)
        found[name] = tuple(one if isinstance(one, Remark) else _remark({"text": one}) for one in said)
    return found


def from_version_1(result: object, state: dict[str, object]) -> None:
    """Fill `result` from its state of version 1. What it shares with a result already upgraded is left as it is."""
    import numpy as np

    check_version(state.pop("format_version"))
    vars(result).update(state)
    held = [(kind_of(one), one) for one in _reachable(result, set()) if is_ours(one) and hasattr(one, "__dict__")]
    arms = next((one for kind, one in held if kind == "Arms"), None)
    widened: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def by_arm(treated: np.ndarray) -> np.ndarray:
        """Chances of both arms, shared as `treated` was. That is kept too, so that its id is not used again."""
        return widened.setdefault(id(treated), (treated, np.column_stack([1 - treated, treated])))[1]

    for kind, one in held:
        fields = vars(one)
        if kind == "Propensity" and "values" in fields:
            fields["chances"] = by_arm(fields.pop("values"))
        elif kind == "Weighting" and np.ndim(fields["propensity"]) == 1:
            fields["propensity"] = by_arm(fields["propensity"])
        elif kind == "TreatmentModel":
            fields.setdefault("bounds", (fields["floor"], fields["floor"]))
        elif kind == "ArmDesign" and "treatment" in fields:
            del fields["treatment"]
            fields["arms"] = arms
        elif kind == "Terms":
            fields.pop("products", None)
        renamed = from_version_3(kind, from_version_2(kind, fields))
        fields.clear()
        fields.update(renamed)
        fill_defaults(one)


def _reachable(value: object, seen: set[int]) -> Iterator[object]:
    if id(value) not in seen:
        seen.add(id(value))
        yield value
        for part in parts(value):
            yield from _reachable(part, seen)


def reduce(result: object) -> Reduced:
    """The value of `__reduce__` for a result."""
    return _Packer(kind_of(result)).record(result).__reduce__()


def shallow_copy(result: T) -> T:
    """The value of `__copy__`, which cannot go through `reduce`: only a deep copy turns records back into objects."""
    copied = object.__new__(type(result))
    vars(copied).update(vars(result))
    return copied


def check_version(version: object) -> None:
    """Refuse what a later release wrote."""
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(_NEWER)


def fill_defaults(value: object) -> None:
    """Give an object the fields, or a learner the parameters, that were added after it was stored."""
    held = vars(value)
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if field.default is not dataclasses.MISSING:
                held.setdefault(field.name, field.default)
            elif field.default_factory is not dataclasses.MISSING and field.name not in held:
                held[field.name] = field.default_factory()
    elif hasattr(value, "get_params"):
        for name, parameter in inspect.signature(type(value)).parameters.items():
            if parameter.default is not parameter.empty:
                held.setdefault(name, parameter.default)


def parts(value: object) -> Collection[object]:
    """What a value holds that may be ours or lead to ours: items of containers, and attributes of learners."""
    import numpy as np

    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, np.ndarray):  # A search keeps its candidates in arrays of objects.
        return list(np.asarray(value).flat) if value.dtype == object else ()
    learns = hasattr(type(value), "fit") or type(value).__module__.startswith("sklearn.")  # Scorers hold learners.
    if is_ours(value) or (learns and hasattr(value, "__dict__")):
        return vars(value).values()
    return ()


def _stored_fields(value: object) -> dict[str, object]:
    """An object's attributes, less what a `cached_property` can work out again."""
    fields: dict[str, object] = value._asdict() if hasattr(value, "_asdict") else vars(value)
    kind = type(value)
    return {name: part for name, part in fields.items() if not isinstance(getattr(kind, name, None), cached_property)}


class _Record:
    """Stands in for one of our objects while it is pickled or copied, and comes back as that object."""

    def __init__(self, kind: str, fields: dict[str, object]) -> None:
        self.state = State(format_version=FORMAT_VERSION, kind=kind, fields=fields)

    def __reduce__(self) -> Reduced:
        return _restore, (self.state,)


class _Packer:
    """Puts records in the place of our objects, changing no original. What was shared stays shared."""

    def __init__(self, result: str) -> None:
        self._result = result
        self._packed: dict[int, object] = {}

    def record(self, value: object) -> _Record:
        kind = kind_of(value)
        if kind in SCAFFOLDING and self._result not in RESULTS_WITH_SCAFFOLDING:
            raise TypeError(
                f"{self._result} holds a {type(value).__name__}, but a new result may not store scaffolding. {REMEDY}"
            )
        return _Record(kind, {name: self._pack(part) for name, part in _stored_fields(value).items()})

    def _pack(self, value: object) -> object:
        if isinstance(value, Remark):
            return _Record("Remark", {"text": str(value), **value.__getstate__(), "fields": self._pack(value.fields)})
        if isinstance(value, str | int | float):
            return value
        if id(value) not in self._packed:
            self._packed[id(value)] = value  # Ends the descent if a user's learner refers to itself.
            self._packed[id(value)] = self.record(value) if is_ours(value) else self._holder(value)
        return self._packed[id(value)]

    def _holder(self, value: object) -> object:
        """The value itself, or a copy with records if it holds anything of ours."""
        import numpy as np

        held = parts(value)
        packed = [self._pack(part) for part in held]
        if all(new is old for new, old in zip(packed, held)):
            return value
        if isinstance(value, tuple):
            return tuple.__new__(type(value), packed)
        copied = copy.copy(value)
        if isinstance(copied, dict):
            copied.update(zip(list(copied), packed))
        elif isinstance(copied, list):
            copied[:] = packed
        elif isinstance(copied, np.ndarray):
            for place, part in zip(np.ndindex(copied.shape), packed):
                np.asarray(copied)[place] = part
        else:
            vars(copied).update(zip(vars(value), packed))
        return copied
