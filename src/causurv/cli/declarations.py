"""Read an estimator's keywords and their descriptions from its source, without the cost of importing it."""

import ast
import inspect
import re
from functools import cache
from importlib import resources
from typing import NamedTuple

import causurv


class Keyword(NamedTuple):
    """A keyword as it is declared. Its default is a literal, or `inspect.Parameter.empty`."""

    name: str
    annotation: str
    default: object
    description: str


def declaration(function: str) -> tuple[str, list[Keyword]]:
    """The text above the Parameters of a public estimator's docstring, and its keywords."""
    node = _definitions(causurv._HOMES[function])[function]
    summary, _, parameters = (ast.get_docstring(node) or "").partition("\nParameters\n")
    described = dict(re.findall(r"^(\w+)\n((?:    .*\n?)+)", parameters, re.MULTILINE))
    keywords = []
    for argument, default in zip(node.args.kwonlyargs, node.args.kw_defaults):
        annotation = ast.unparse(argument.annotation) if argument.annotation else ""
        assert argument.arg in described, f"The docstring of {function} lacks {argument.arg} under Parameters."
        value = inspect.Parameter.empty if default is None else ast.literal_eval(default)
        keywords.append(Keyword(argument.arg, annotation, value, " ".join(described[argument.arg].split())))
    return summary, keywords


@cache
def _definitions(package: str) -> dict[str, ast.FunctionDef]:
    source = resources.files(causurv).joinpath(*package.split(".")[1:], "api.py").read_text(encoding="utf-8")
    return {node.name: node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}
