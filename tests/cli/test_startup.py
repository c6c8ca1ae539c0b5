"""A command's own process loads little, and prints what the library does with scikit-learn's classes."""

import subprocess
import sys

import pytest
import sklearn.base

from causurv.learners import sklearn_api, stand_ins
from causurv.learners.linear.cox import Cox
from causurv.runtime import process

COHORT = "cohort.csv --time time --event event --treatment a --covariates x,g --horizon 4"
HEAVY = {"sklearn", "scipy.stats", "scipy.optimize", "matplotlib", "formulaic", "jinja2", "rich"}
AS_A_COMMAND = """
import sys
from causurv.cli import main
try:
    main()
finally:
    print(*sys.modules, file=sys.stderr)
"""


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        (f"risk {COHORT}", HEAVY | {"causurv.effects.mean_count", "causurv.simulation"}),
        (f"risk {COHORT} --learners stack --folds 2 --format json", {"sklearn", "scipy.stats"}),
    ],
    ids=["default", "stack"],
)
def test_a_command_loads_nothing_heavy_and_prints_the_same(run, line, unwanted):
    status, expected, _ = run(*line.split())
    done = subprocess.run([sys.executable, "-c", AS_A_COMMAND, *line.split()], capture_output=True, text=True)
    assert (status, done.returncode, done.stdout) == (0, 0, expected), done.stderr
    loaded = set(done.stderr.splitlines()[-1].split())
    assert "numba" in loaded and not loaded & unwanted


def test_a_program_that_sets_the_arguments_keeps_its_process_and_scikit_learn(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["causurv", "risk", "--help"])
    process.claim_for_command()
    assert not process.is_command()
    assert isinstance(Cox(), sklearn.base.BaseEstimator) and sklearn_api.clone is sklearn.base.clone


def test_the_stand_ins_do_what_scikit_learn_does():
    def observed(api):
        class Inner(api.ClassifierMixin, api.BaseEstimator):
            def __init__(self, seed=None, *, columns=("a",)):
                self.seed, self.columns = seed, columns

            def fit(self, X, y, cluster=None):
                self.fitted_ = True
                return self

            @api.available_if(lambda self: self.seed is not None)
            def draw(self, times):
                return self.seed * times

        class Outer(api.BaseEstimator):
            def __init__(self, learner, others):
                self.learner, self.others = learner, others

        given = Outer(Inner(columns=["b"]).fit(0, 0), {"list": [Inner(1).fit(0, 0)]})
        copy = api.clone(given, safe=False)
        yield hasattr(copy.learner, "fitted_"), hasattr(copy.others["list"][0], "fitted_")
        yield copy.learner.columns, copy.learner.columns is given.learner.columns, api.clone(None, safe=False)
        yield list(copy.get_params()), list(copy.get_params(deep=False))
        yield copy.set_params(learner__seed=3, learner=Inner()).learner.draw(2), hasattr(given.learner, "draw")
        yield api.is_classifier(Inner()), api.is_classifier(given)
        yield [api.has_fit_parameter(one, name) for one in (Inner(), given) for name in ("cluster", "weights")]
        with pytest.raises(ValueError, match="sead"):
            copy.set_params(learner__sead=1)

    assert list(observed(stand_ins)) == list(observed(sklearn_api))
