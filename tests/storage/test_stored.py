"""The stored form of results, and checkpoints across versions."""

import copy
import dataclasses
import inspect
import json
import lzma
import pickle
import pickletools
import shutil
import subprocess
import sys
from functools import cache, cached_property, partial
from importlib import import_module

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import COHORT, DATA, VISITS, estimates, load, tied_cohort

import causurv as cs
from causurv.counts import joined
from causurv.learners.presets import _PRESETS
from causurv.simulation.checkpoint import fingerprint
from causurv.storage import kinds, old_paths, scaffolding

STORED = DATA / "stored"
RISK = COHORT | {"horizon": 5, "n_jobs": 1}
COUNTS = {"id": "id", "time": "months", "event": "recurrence", "terminal": "death", "treatment": "treatment"}
COUNTS |= {"treated": "thiotepa", "covariates": ["number", "size"], "horizon": 12, "variance": "influence", "n_jobs": 1}
needs_pandas_3 = pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 cannot open what pandas 3 pickled")


@cache
def fits():
    return [
        cs.risk(tied_cohort(), **RISK, outcome_model="a * x + C(g)"),
        cs.hazard_difference(tied_cohort(), **COHORT, censoring_model=True, n_jobs=1),
        cs.mean_count(cs.datasets.bladder(), **COUNTS, method=["dr_rate", "dr_pseudo"]),
        cs.treatment_timing(load("visits_1000.csv").query("id < 150"), **VISITS, n_jobs=1),
    ]


def newer_fits():
    """What version 1 could not hold."""
    long = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": ["level"]}
    gappy = tied_cohort(150).eval("x = x.mask(x > 1)").assign(a=lambda data: data["a"] * (1 + data.index % 2))
    return [
        cs.hazard_ratio(tied_cohort(), **RISK),
        cs.strategy_risk(load("sustained_1500.csv").query("id < 200"), **long, step=1, horizon=3, n_jobs=1),
        cs.risk(gappy, **RISK, reference=0, population="overlap", missing="impute", imputations=2),
    ]


def fields(kind):
    """Each field of a kind, and whether it has a default."""
    own = kinds.class_of(kind)
    if not dataclasses.is_dataclass(own) and not issubclass(own, tuple):
        return {}
    return {name: one.default is not one.empty for name, one in inspect.signature(own).parameters.items()}


def pieces(fit):
    """Each remark's code, and the kind and words of each of its pieces."""
    return [
        (said.code, [(type(part).__name__, str(part)) for part in joined([said._words]).parts])
        for said in fit.warnings + fit.notes
    ]


def write_version_4():
    """Write the files that later releases must open. Not to be run again once version 4 is released."""
    unkind = tied_cohort().eval("x = x.mask(index < 3).mask(index == 5, -999)").assign(site=lambda data: data.index % 4)
    every = [*fits(), *newer_fits(), cs.risk(unkind, **RISK, missing="drop", cluster="site")]
    stored = [(fit, estimates(fit), pieces(fit)) for fit in every]
    (STORED / "results-4.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    lines = [f"{json.dumps(kind)}: {json.dumps(list(fields(kind)))}" for kind in kinds.KINDS]
    (STORED / "kinds-4.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_models(release):
    """Write, with that release, fitted models and the public names as ordinary pickles, apart from any result."""
    data, exact = tied_cohort(), tied_cohort().eval("time = time - index / 100")
    long = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": ["level"]}
    strategies = cs.strategy_risk(load("sustained_1500.csv").query("id < 200"), **long, step=1, horizon=3)
    models = [
        cs.risk(data, **RISK).models["outcome"][1],
        cs.risk(exact, **RISK).models["treatment"],
        cs.risk(exact, **RISK).models["outcome"][1],
        cs.risk(exact, **RISK, outcome_model="a + x + strata(g)").models["outcome"][1],
        cs.risk(data.eval("a = a * (1 + index % 2)"), **RISK, reference=0).models["treatment"],
        *(model for name, _, model in strategies._each_model() if hasattr(model, "coefficients")),
    ]
    public = {name: getattr(cs, name) for name in cs.__all__ if name not in ("datasets", "simulation")}
    stored = models, [model.coefficients() for model in models], public
    (STORED / f"models-{release}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))


def write_resampled_strategies():
    """Write, with the first release of version 2, a result whose curves refit its default models, and those curves."""
    data = load("sustained_1500.csv").query("id < 600 and start < 3")
    data["stop"] -= (data["event"] > 0) * (data["id"] % 10) / 10
    call = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": ["level"]}
    call |= {"step": 1, "horizon": 3, "strategies": ["never", "start_by(2)"], "method": ["tmle", "ipw", "unadjusted"]}
    fit = cs.strategy_risk(data, **call, variance="bootstrap", resamples=5, n_jobs=1)
    curves = fit.curve()[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()
    (STORED / "resampled-strategies-2.pickle.xz").write_bytes(lzma.compress(pickle.dumps((fit, curves))))


def assert_plain(fit):
    """The pickle names only the entry point, and gives the same result back."""
    stream = pickle.dumps(fit, protocol=3)  # The last protocol to spell out every global in its opcode.
    named = {argument for code, argument, _ in pickletools.genops(stream) if code.name == "GLOBAL"}
    assert {name for name in named if name.startswith("causurv")} == {"causurv _restore"}
    restored = pickle.loads(stream)
    assert restored.to_json() == fit.to_json()
    pd.testing.assert_frame_equal(restored.coefficients(), fit.coefficients())
    return restored


def assert_whole(stored):
    for fit, values in stored:
        assert_allclose(estimates(fit), values)
    incidence, hazards, counts, timing = (fit for fit, _ in stored)
    tables = [incidence.importance(), incidence.cate(), incidence.bands(), hazards.constancy(), counts.test()]
    assert all(map(len, [*tables, timing.effect(1)]))


def test_every_kind_of_result_names_only_the_entry_point():
    for fit in fits():
        assert_plain(fit)


@pytest.mark.parametrize("preset", _PRESETS)
def test_every_preset_names_only_the_entry_point(preset):
    assert_plain(cs.risk(tied_cohort(causes=1), **RISK, learners=preset, folds=2))


@pytest.mark.parametrize(
    "keywords",
    [
        {"outcome_model": "a + bs(x, df=4) + strata(g)", "treatment_model": "scale(x) + I(x > x.mean())"},
        {"features": cs.code_matrix(tied_cohort().assign(id=range(80)), id="id", code="g", min_subjects=1), "id": "id"},
        {"treatment_model": make_pipeline(StandardScaler(), cs.Logistic()), "per_arm": True, "cluster": "id"},
    ],
)
def test_formulas_features_and_pipelines_name_only_the_entry_point(keywords):
    assert_plain(cs.risk(tied_cohort().assign(id=range(80)), **RISK, **keywords))


@pytest.mark.parametrize("keywords", [{"censoring_model": True}, {"method": "dr_stack", "folds": 2}])
def test_other_models_of_counts_name_only_the_entry_point(keywords):
    assert_plain(cs.mean_count(cs.datasets.bladder(), **COUNTS, **keywords))


def test_our_learners_inside_a_search_are_records():
    pipeline = make_pipeline(StandardScaler(), cs.Logistic())
    search = GridSearchCV(pipeline, {"logistic": [cs.Logistic()]}, cv=2)
    fit = cs.risk(tied_cohort(), **RISK, treatment_model=search, folds=1)
    for one in (assert_plain(fit), fit):
        model = one.models["treatment"]
        assert type(model.best_estimator_[-1]) is type(model.cv_results_["param_logistic"][0]) is cs.Logistic


def test_copies_share_what_the_original_shares(tmp_path):
    fit = fits()[0]
    joblib.dump(fit, tmp_path / "fit")
    for copied in (copy.copy(fit), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)), joblib.load(tmp_path / "fit")):
        assert copied._sample is copied._estimator.cohort.sample
        pd.testing.assert_frame_equal(copied.cate(), fit.cate())
    twice = pickle.dumps([fit, fit._sample.weights])
    restored, weights = pickle.loads(twice)
    assert restored._sample.weights is weights


@needs_pandas_3
def test_stored_strategies_are_resampled_as_they_were_fitted():
    fit, curves = pickle.loads(lzma.decompress((STORED / "resampled-strategies-2.pickle.xz").read_bytes()))
    assert_allclose(fit.curve()[["estimate", "std_error", "conf_low", "conf_high"]], curves, rtol=1e-6, atol=1e-9)


def test_a_record_without_a_newer_field_gets_its_default():
    restore, (state,) = fits()[0].__reduce__()
    del state["fields"]["_importance"]
    assert len(restore(copy.deepcopy(state)).importance())
    assert restore({"format_version": 2, "kind": "Cox", "fields": {}}).get_params() == cs.Cox().get_params()
    with pytest.raises(cs.InputError, match="newer causurv"):
        restore(state | {"kind": "NotYetInvented"})


def test_an_unregistered_class_is_named(monkeypatch):
    monkeypatch.delitem(kinds._BY_PATH, kinds.class_of("Sample").__module__ + ".Sample")
    with pytest.raises(TypeError, match="Sample has no stored form. Add a line"):
        pickle.dumps(fits()[0])


@pytest.mark.parametrize("version", [2, 3, 4])
def test_stored_fields_keep_their_names_and_new_ones_have_defaults(version):
    for kind, stored in json.loads((STORED / f"kinds-{version}.json").read_text()).items():
        now, renamed = fields(kind), scaffolding.RENAMED_FIELDS.get(kind, {}) if version < 3 else {}
        stored = [renamed.get(name, name) for name in stored]
        assert set(stored) <= set(now), f"{kind} has lost a field that users' files hold"
        assert all(now[name] for name in now.keys() - set(stored)), f"{kind} has a new field without a default"


def test_the_list_of_scaffolding_is_closed():
    released = json.loads((STORED / "kinds-2.json").read_text())
    inside = {kind for kind, path in kinds.KINDS.items() if path.startswith("effects.") and not kind.endswith("Result")}
    assert inside <= set(scaffolding.SCAFFOLDING) <= set(released)
    assert set(released).issuperset(scaffolding.RESULTS_WITH_SCAFFOLDING)


def test_a_new_result_stores_its_inputs_and_not_what_it_makes_from_them(monkeypatch):
    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class NewResult(cs.Result):
        _cohort: object
        _finding = plot = _title = _approach = _names = None

        @cached_property
        def _estimator(self):
            return dataclasses.replace(old._estimator, cohort=self._cohort)

    old = fits()[0]
    monkeypatch.setattr(cs, "NewResult", NewResult, raising=False)
    monkeypatch.setitem(kinds.KINDS, "NewResult", "__init__.NewResult")
    monkeypatch.setitem(sys.modules, "causurv.__init__", cs)
    monkeypatch.setitem(kinds._BY_PATH, f"{__name__}.{NewResult.__qualname__}", "NewResult")
    shared = {field.name: getattr(old, field.name) for field in dataclasses.fields(cs.Result)}
    new = NewResult(**shared, _cohort=old._estimator.cohort)
    assert new._estimator.cohort is new._cohort
    restored = pickle.loads(pickle.dumps(new))
    assert "_estimator" not in vars(restored) and restored._estimator.cohort is restored._cohort
    pd.testing.assert_frame_equal(restored.to_frame(), old.to_frame())
    with pytest.raises(TypeError, match="NewResult holds a RiskEstimator, but a new result may not store"):
        pickle.dumps(dataclasses.replace(new, _cohort=old._estimator))


@needs_pandas_3
@pytest.mark.parametrize("name", ["results-2", "newer-results-2"])
def test_the_remarks_of_older_results_are_uncoded(name):
    stored = [fit for fit, _ in pickle.loads(lzma.decompress((STORED / f"{name}.pickle.xz").read_bytes()))]
    assert {said.code for fit in stored for said in fit.warnings + fit.notes} == {"uncoded"}
    assert all(set(json.loads(fit.to_json())["note_codes"]) <= {"uncoded"} for fit in stored)


def test_the_remarks_of_version_1_are_uncoded():
    fit = object.__new__(type(fits()[0]))
    fit.__setstate__(vars(dataclasses.replace(fits()[0])) | {"format_version": 1, "warnings": ("Said long ago.",)})
    assert [(said, said.code) for said in fit.warnings] == [("Said long ago.", "uncoded")]
    assert fit.warnings[0]._words is None


def test_each_old_path_gives_the_class_of_its_kind():
    for module, classes in (old_paths.PATHS | old_paths.LATER_PATHS).items():
        for name, kind in classes.items():
            assert getattr(import_module(module), name) is kinds.class_of(kind)


@needs_pandas_3
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_models_and_functions_that_were_pickled_by_themselves_open(release):
    models, coefficients, public = pickle.loads(lzma.decompress((STORED / f"models-{release}.pickle.xz").read_bytes()))
    for model, table in zip(models, coefficients, strict=True):
        pd.testing.assert_frame_equal(model.coefficients(), table)
    assert all(value is getattr(cs, name) for name, value in public.items()) and len(public) > 25


@needs_pandas_3
def test_stored_results_of_version_4_open_with_their_pieces():
    stored = pickle.loads(lzma.decompress((STORED / "results-4.pickle.xz").read_bytes()))
    assert_whole([(fit, values) for fit, values, _ in stored[:4]])
    for fit, values, said in stored:
        assert_allclose(estimates(fit), values)
        assert pieces(fit) == said and len(fit.diagnostics())
    assert {kind for _, parts in stored[-1][2] for kind, _ in parts} == {"str", "Count", "Derived", "Sensitive"}


@needs_pandas_3
@pytest.mark.parametrize("name", ["results-1", "results-2", "newer-results-2", "results-3"])
def test_older_results_keep_their_calls_and_do_not_know_their_counts(name, monkeypatch):
    def opened():
        return [fit for fit, *_ in pickle.loads(lzma.decompress((STORED / f"{name}.pickle.xz").read_bytes()))]

    stored, has_remarks = opened(), name != "results-1"
    for each in (stored, pickle.loads(pickle.dumps(stored))):
        assert {said._words for fit in each for said in fit.warnings + fit.notes} == ({None} if has_remarks else set())
    monkeypatch.setattr("causurv.storage.calls.without_data", lambda _, text: text)
    assert [fit._record.call for fit in stored] == [fit._record.call for fit in opened()]


@needs_pandas_3
def test_stored_results_of_version_3_open_with_their_codes():
    stored = pickle.loads(lzma.decompress((STORED / "results-3.pickle.xz").read_bytes()))
    assert_whole([(fit, values) for fit, values, _ in stored[:4]])
    for fit, values, codes in stored:
        assert_allclose(estimates(fit), values)
        assert [said.code for said in fit.warnings + fit.notes] == codes and len(fit.diagnostics())
    assert any(codes for *_, codes in stored)


@needs_pandas_3
def test_stored_results_of_version_2_open(tmp_path):
    stored = pickle.loads(lzma.decompress((STORED / "results-2.pickle.xz").read_bytes()))
    assert_whole(stored)
    assert stored[0][0].report(tmp_path / "report.html").stat().st_size


@needs_pandas_3
def test_stored_ratios_strategies_and_imputations_of_version_2_open():
    stored = pickle.loads(lzma.decompress((STORED / "newer-results-2.pickle.xz").read_bytes()))
    for fit, values in stored:
        assert_allclose(estimates(fit), values)
        assert len(fit.baseline()) and len(fit.diagnostics())
    ratio, strategies, imputed = (fit for fit, _ in stored)
    assert all(map(len, [ratio.over_time(), strategies.curve(), imputed.curve(), imputed.contrast(2, 1)]))


@needs_pandas_3
def test_version_1_opens_in_a_fresh_process_and_is_stored_again():
    code = "import lzma, pickle, sys; pickle.dump(pickle.load(lzma.open(sys.argv[1])), sys.stdout.buffer)"
    run = subprocess.run([sys.executable, "-c", code, STORED / "results-1.pickle.xz"], capture_output=True)
    assert not run.returncode, run.stderr.decode()
    assert_whole([(assert_plain(fit), values) for fit, values in pickle.loads(run.stdout)])


def analyse(estimator, data, seed):
    return estimator(data, time="time", event="event", treatment="a", covariates=["x"], horizon=5)


def bound_design(estimator=cs.risk):
    truth = {"effect": {"value": 0, "term": "difference"}}
    analyses = {"bound": partial(analyse, estimator)}
    return cs.simulation.Design(name="own", generate=draw, analyses=analyses, truth=truth, n=80)


def draw(n, rng):
    columns = {"time": rng.exponential(8, n), "a": rng.integers(2, size=n), "x": rng.normal(size=n)}
    return pd.DataFrame(columns).assign(event=rng.binomial(1, 0.8, n))


def test_library_functions_count_by_name():
    risk, time_lost = (fingerprint(bound_design(one), ["bound"]) for one in (cs.risk, cs.time_lost))
    assert risk[0] != time_lost[0] and risk[1]
    assert not fingerprint(bound_design(draw), ["bound"])[1]


def test_checkpoints_of_a_design_that_binds_the_library_resume(tmp_path):
    path = shutil.copy(STORED / "study-2.jsonl", tmp_path / "study.jsonl")
    study = partial(cs.simulation.study, replications=3, n_jobs=1, checkpoint=path)
    assert study(bound_design()).to_frame()["runs"].unique().tolist() == [3]
    with pytest.raises(cs.InputError, match="code has changed"):
        study(bound_design(cs.time_lost))

    header, *lines = path.read_text().splitlines(keepends=True)
    old = {"causurv_study_version": 1, "settings": json.loads(header)["settings"] | {"code": "0" * 64}}
    path.write_text("".join([json.dumps(old) + "\n", *lines]))
    with pytest.warns(cs.FitWarning, match="cannot be checked"):
        assert study(bound_design()).to_frame()["runs"].unique().tolist() == [3]
    with pytest.raises(cs.InputError, match="code has changed"):
        study(bound_design(draw))
