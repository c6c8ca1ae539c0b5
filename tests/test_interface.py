"""The public functions declare their keywords alike, and the package loads only what is used."""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest

import causurv as cs
from causurv import options
from causurv.cli.declarations import declaration

FUNCTIONS = [name for name, home in cs._HOMES.items() if ".effects." in home and name.islower()]
EXCEPTIONS = {
    "horizon": {"hazard_difference", "hazard_ratio", "mean_count", "treatment_timing"},
    "event": {"mean_count", "pseudo_observations"},
    "time": {"strategy_risk"},
    "treatment": {"strategy_risk"},
    "treatment_time": {"strategy_risk"},
    "method": {"hazard_difference", "mean_count", "strategy_risk", "treatment_timing"},
    "id": {"mean_count", "pseudo_observations", "treatment_timing"},
    "treatment_model": {"treatment_timing"},
    "outcome_model": {"treatment_timing"},
    "censoring_model": {"treatment_timing"},
}
"""The functions in which a keyword has a type or a default of its own."""
OWN_WORDS = {*EXCEPTIONS, "missing", "reference", "start", "treated", "trim", "variance"}
"""The keywords that each function describes in its own terms."""


def test_a_shared_keyword_is_declared_alike():
    descriptions, declared = {}, {}
    for function in FUNCTIONS:
        for keyword in declaration(function)[1]:
            if keyword.name not in OWN_WORDS:
                assert descriptions.setdefault(keyword.name, keyword.description) == keyword.description, function
            if function not in EXCEPTIONS.get(keyword.name, ()):
                assert declared.setdefault(keyword.name, keyword[:3]) == keyword[:3], function


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_docstring_speaks_of_its_own_function_alone(function):
    subjects = {
        "timing": {"treatment_timing"},
        "strateg": {"strategy_risk"},
        "hazard difference|martingale": {"hazard_difference"},
        "sandwich": {"risk", "time_lost", "restricted_mean"},
        "pseudo-obs|counts of events": {"mean_count", "pseudo_observations"},
    }
    for words, owners in subjects.items():
        assert function in owners or not re.search(words, getattr(cs, function).__doc__, re.IGNORECASE)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_keyword_is_described_and_is_an_option(function):
    classes = [one for one in vars(options).values() if dataclasses.is_dataclass(one)]
    fields = {field.name for one in classes for field in dataclasses.fields(one)}
    data, *names = inspect.signature(getattr(cs, function)).parameters
    assert [keyword.name for keyword in declaration(function)[1]] == names
    assert {data, *names} - {"method"} <= fields


def modules_after(code):
    command = [sys.executable, "-c", f"{code}\nimport sys\nprint(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1].split())


def test_help_the_version_and_usage_errors_load_no_numerical_library():
    loaded = modules_after(
        "import contextlib\nfrom causurv.cli import main\n"
        "for line in ('--help', 'risk --help', '--version', 'risk --nonsense'):\n"
        "    with contextlib.suppress(SystemExit): main(line.split())"
    )
    assert "typer" in loaded and not loaded & {"numpy", "pandas", "numba", "scipy", "joblib"}


def test_an_estimator_loads_no_plotting_simulation_or_optional_reader():
    loaded = modules_after("from causurv import risk")
    assert "numpy" in loaded and not loaded & {"matplotlib", "causurv.simulation", "pyreadstat"}


def test_every_public_name_is_listed_and_loads():
    assert set(cs.__all__) <= set(dir(cs)) and all(hasattr(cs, name) for name in cs.__all__)
    assert not hasattr(cs, "rsik")
    with pytest.raises(TypeError, match="Did you mean 'penalty'"):
        cs.Logistic(penalt=1)
