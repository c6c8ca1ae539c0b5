"""The arguments of a call as its record spells them.

The record goes into reports and JSON, so only what is known to be a setting is spelt out. Anything else may hold a
value for each subject, and is named.
"""

import ast
import datetime
import inspect
import os
import re
from collections.abc import KeysView, Mapping, ValuesView
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType

import numpy as np
import pandas as pd

_TABLES = ("data", "features", "treatment_features")
# These list names, codes, times or rules, so they may be of any length.
_LISTS = ("covariates", "event", "terminal", "censored", "horizon", "method", "strategies")
_MOST_ITEMS = 20  # In a learner's parameter, such as a grid of penalties.
_DEEPEST = 20
_KNOWN = "known_probabilities"

_TIMES = (datetime.date, datetime.timedelta, pd.Period)
_SINGLE = (str, Number, np.generic, type(None), type(pd.NA), pd.Interval, Enum, range, slice, Path, *_TIMES)
_CODE = (type, FunctionType, BuiltinFunctionType, np.ufunc, np.dtype, np.random.RandomState, np.random.Generator)
_COLLECTIONS = (list, tuple, set, frozenset, KeysView, ValuesView)


def spelt(keyword: str, value: object) -> str:
    """An argument as it would be typed. Data is named, not shown."""
    if keyword in _TABLES:
        return repr(Path(value).name) if isinstance(value, str | os.PathLike) else keyword
    if hasattr(value, "tolist") and (keyword in _LISTS or getattr(value, "ndim", None) == 0):
        value = value.tolist()
    if keyword == "treatment_model" and not hasattr(value, "fit"):
        chances = value.values() if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS else [value]
        return repr(value) if all(_is_setting(one, 0) for one in chances) else _KNOWN
    if keyword == "strategies":
        return re.sub(r"<function (?:\S+\.)?<?(\w+)>? at \w+>", _function_name, _listed(keyword, value))
    if keyword in _LISTS:
        return _listed(keyword, value)
    return _outline(keyword, value, _MOST_ITEMS if keyword.endswith("_model") else 0)


def _function_name(found: re.Match[str]) -> str:
    return "function" if found[1] == "lambda" else found[1]


def _listed(keyword: str, value: object) -> str:
    """A list or dict of any length, whose items hold no collections of their own."""
    items = _items(value)
    if items is None or isinstance(value, np.ndarray):
        return _outline(keyword, value, 0)
    if all(_is_setting(one, 0) for one in items):
        return repr(value)
    return _item_by_item(keyword, value, 0, 0)


def _items(value: object) -> list[object] | None:
    """What a collection holds, with a dict's keys."""
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, np.ndarray):
        return list(value.flat)
    return list(value) if isinstance(value, _COLLECTIONS) else None


def _is_setting(value: object, most: int, depth: int = 0) -> bool:
    """Whether all that the value's repr can show is single values, code, and collections of at most `most` of those."""
    if isinstance(value, _SINGLE + _CODE) or type(value).__repr__ is object.__repr__:
        return True
    if isinstance(value, np.ndarray) and value.size > max(most, value.ndim == 0):
        return False
    if isinstance(value, (Mapping, *_COLLECTIONS)) and len(value) > most:
        return False
    if isinstance(value, partial):
        held, most = [value.func, *value.args, *value.keywords.values()], 0
    elif isinstance(value, MethodType):
        held = [value.__self__]
    elif (items := _items(value)) is not None:
        held = items
    elif (parameters := _parameters(value)) is not None:
        held = list(parameters.values())
    else:
        return False
    return depth < _DEEPEST and all(_is_setting(one, most, depth + 1) for one in held)


def _parameters(value: object) -> dict[str, object] | None:
    """A learner's parameters, or another object's attributes. None for a table, a matrix or an opaque object."""
    if hasattr(value, "get_params"):
        with suppress(TypeError, AttributeError):
            return dict(value.get_params(deep=False))
    is_data = any(hasattr(type(value), name) for name in ("shape", "__array__", "__len__"))
    return None if is_data else getattr(value, "__dict__", None) or None


def _outline(name: str, value: object, most: int, depth: int = 0) -> str:
    """The repr of a setting. Of anything else, as much as is one, with the rest under its parameter's name."""
    if _is_setting(value, most):
        return repr(value)
    if depth >= _DEEPEST:
        return name
    if isinstance(value, partial):
        given = [_outline("function", value.func, 0, depth + 1), *(_outline("data", one, 0) for one in value.args)]
        given += [f"{key}={_outline(key, one, 0, depth + 1)}" for key, one in value.keywords.items()]
        return f"functools.partial({', '.join(given)})"
    if isinstance(value, MethodType):
        return value.__name__
    if isinstance(value, Mapping | list | tuple):
        return _item_by_item(name, value, most, depth + 1) if len(value) <= most else name
    if hasattr(value, "get_params") and (parameters := _parameters(value)) is not None:
        defaults = {key: one.default for key, one in inspect.signature(type(value).__init__).parameters.items()}
        shown = {key: _outline(key, one, most, depth + 1) for key, one in parameters.items()}
        changed = [f"{key}={text}" for key, text in shown.items() if text != repr(defaults.get(key))]
        return f"{type(value).__name__}({', '.join(changed)})"
    return f"{type(value).__name__}(...)" if callable(value) or hasattr(value, "fit") else name


def _item_by_item(name: str, value: object, most: int, depth: int) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_outline(name, key, 0)}: {_outline(name, one, most, depth)}" for key, one in value.items())
        return "{" + ", ".join(pairs) + "}"
    inside = ", ".join(_outline(name, one, most, depth) for one in _items(value) or ())
    return f"({inside})" if isinstance(value, tuple) else f"[{inside}]"


def without_data(keyword: str, text: str) -> str:
    """An argument as it was recorded before format version 4, when any repr was, or its name if it may hold data."""
    with suppress(SyntaxError, ValueError, RecursionError):
        code = re.sub(r"<(?:[\w.' ]|<\w+>)+(?: at 0x\w+)?>| at 0x\w+", _stand_in, text)
        if _spells_settings(keyword, ast.parse(code, mode="eval").body):
            return text
    if learner := re.match(r"[A-Z]\w*(?=\()", text):
        return f"{learner[0]}(...)"
    return _KNOWN if keyword == "treatment_model" else keyword


def _stand_in(found: re.Match[str]) -> str:
    """Python in the place of a repr such as <function f at 0x1>."""
    return "code" if found[0].startswith("<") else ""


def _spells_settings(keyword: str, tree: ast.expr) -> bool:
    """`spelt`'s rules, for the syntax of a repr. An ellipsis is the sign of a long array or list."""
    is_known = keyword == "treatment_model" and not isinstance(tree, ast.Call)
    most = _MOST_ITEMS if keyword.endswith("_model") and not is_known else 0
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and node.value is Ellipsis:
            return False
        if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            size = len(node.keys if isinstance(node, ast.Dict) else node.elts)
            is_whole_list = keyword in _LISTS and (node is tree or keyword != "strategies")
            if not is_whole_list and size > (_MOST_ITEMS if node is tree and isinstance(node, ast.Dict) else most):
                return False
    return True
