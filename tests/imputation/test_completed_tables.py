"""Completed tables: drawn by chained equations, or given."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import causurv as cs
from causurv.data.shapes.cohort import read_cohort
from causurv.imputation import predictors
from causurv.imputation.completion import completion_of
from causurv.imputation.draws import Logistic
from causurv.learners.linear.standardised import Blocks
from causurv.options import Request
from causurv.remarks import collect, noting

CALL = {"time": "t", "event": "e", "treatment": "a", "covariates": ["x", "b", "g", "z"], "horizon": 1}
COUNTS = {"id": "id", "time": "months", "event": "recurrence", "terminal": "death", "horizon": 24}


def cohort(n=400, seed=0, gaps=True):
    random = np.random.default_rng(seed)
    z = random.normal(size=n)
    x = 0.6 * z + 0.8 * random.normal(size=n)
    b = random.random(n) < special.expit(x)
    g = np.array(["low", "mid", "high"])[np.digitize(z + random.normal(size=n), [-0.5, 0.5])]
    a = (random.random(n) < special.expit(x)).astype(int)
    death, end = random.exponential(np.exp(0.4 * a - 0.8 * x)), random.uniform(0.5, 3, n)
    data = pd.DataFrame({"t": np.minimum(death, end).round(1) + 0.1, "e": (death < end) * 1, "a": a, "x": x, "z": z})
    data = data.assign(b=pd.array(b, dtype="boolean"), g=pd.Categorical(g, ["low", "mid", "high"], ordered=True))
    if gaps:
        data["x"] = data["x"].mask(random.random(n) < 0.1 + 0.5 * (data["a"] == data["e"]))
        for name in "bg":
            data[name] = data[name].mask(random.random(n) < 0.15)
    return data


def request(data, function=cs.risk, **keywords):
    defaults = {name: one.default for name, one in inspect.signature(function).parameters.items()}
    given = defaults | CALL | {"data": data, "missing": "impute"} | keywords
    return Request.of(function.__name__, given, [given["method"]])


def drawn(data, number=0, **keywords):
    return completion_of(request(data, **keywords)).request(number).data


def test_only_the_gaps_change_and_they_take_known_values():
    data = cohort().set_axis(np.arange(400) // 2).assign(unused=np.nan)
    data.attrs["causurv_source"] = "a.csv"
    before, completion = data.copy(), completion_of(request(data, imputations=3))
    call = completion.request(0)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(call.data.mask(data.isna()), data)
    assert (completion.count, call.columns.missing, call.data.attrs) == (3, "raise", data.attrs)
    assert all(call.data[name].isin(data[name].dropna()).all() for name in "xbg")
    assert completion.missing["missing"].tolist() == data[["x", "b", "g"]].isna().sum().tolist()
    assert completion.missing["model"].tolist() == ["predictive mean matching", "logistic", "multinomial logistic"]


def test_a_draw_depends_on_the_seed_and_its_number_only():
    data, completion = cohort(), completion_of(request(cohort()))
    first = completion.request(1).data
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(completion)).request(1).data, first)
    assert not first.equals(completion.request(2).data)
    assert not first.equals(drawn(data, 1, random_state=1))
    in_days = drawn(data.assign(t=data["t"] * 365, z=data["z"] + 100), 1, horizon=365)
    pd.testing.assert_frame_equal(in_days[["x", "b", "g"]], first[["x", "b", "g"]])


@pytest.mark.parametrize("clusters", [None, 8, 80])
def test_row_order_does_not_matter(clusters):
    data = cohort().assign(w=np.arange(400) % 7 / 3, site=np.arange(400) % (clusters or 1))
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)))
    keywords = {"weights": "w", "cluster": "site", "features": features} if clusters else {}
    shuffled = drawn(data.sample(frac=1, random_state=0), **keywords)
    pd.testing.assert_frame_equal(shuffled.sort_index(), drawn(data, **keywords))


def test_imputed_values_keep_their_link_with_arm_and_outcome():
    full, data = cohort(6000, gaps=False), cohort(6000)
    truth = full.groupby(["a", "e"])["x"].mean()
    gaps = data["x"].isna()
    completed = drawn(data)
    assert np.abs(completed.groupby(["a", "e"])["x"].mean() - truth).max() < 0.08
    assert completed[gaps]["x"].corr(full["t"]) == pytest.approx(full[gaps]["x"].corr(full["t"]), abs=0.06)


@pytest.mark.parametrize("binary", [False, True])
def test_draws_carry_the_uncertainty_of_the_model(binary):
    """With half missing at random, the mean varies by s^2 / n between proper draws, and half that between others."""
    data = cohort(600, gaps=False)
    noise = np.random.default_rng(1).normal(size=600)
    data["x"] = pd.Series((noise > 0) * 1.0 if binary else noise).mask(np.arange(600) % 2 == 0)
    completion = completion_of(request(data, covariates=["x", "z"]))
    means = [completion.request(number).data["x"].mean() for number in range(200)]
    assert 0.7 < np.var(means) / (data["x"].var() / 600) < 1.4


def test_predictors_are_the_nelson_aalen_sums():
    call = request(cohort(60, gaps=False))
    read = read_cohort(call.data, call.columns, call.adjustment, 1)
    time, arm, event = read.time, read.baseline.arm, read.cause == 0
    jumps = event / ((time >= time[:, None]) & (arm == arm[:, None])).sum(axis=1)
    literal = ((time <= time[:, None]) & (arm == arm[:, None])) @ jumps
    np.testing.assert_allclose(predictors.of_causes(read)[:, :2], np.column_stack([event, literal]))


def test_the_logistic_fit_is_scikit_learns():
    from sklearn.linear_model import LogisticRegression

    random = np.random.default_rng(0)
    rows, weights = random.normal(size=(300, 4)), random.exponential(size=300)
    values = (rows[:, 0] + random.logistic(size=300) > 0) * 1.0
    model = Logistic(values, weights)
    model.donors(Blocks.plain(rows), Blocks.plain(rows), random)
    peer = LogisticRegression(C=2.5**2, fit_intercept=False, tol=1e-9).fit(rows, values, weights)
    np.testing.assert_allclose(model.coefficients, peer.coef_[0], atol=0.01)


def test_perfect_prediction_is_followed():
    data = cohort(gaps=False)
    truth = np.where(data["b"], "yes", "no")
    data["g"] = pd.Series(truth).mask(np.arange(400) % 4 == 0, " ")
    assert (drawn(data)["g"] == truth).mean() > 0.98


def test_columns_of_model_formulas_are_imputed_and_codes_stay_categories():
    data = cohort().assign(g=lambda table: table["g"].cat.codes.replace(-1, np.nan))
    completion = completion_of(request(data, covariates=["z"], outcome_model="a * np.exp(x) + C(g)"))
    assert completion.missing["covariate"].tolist() == ["x", "g"]
    assert completion.missing["model"].iloc[1] == "multinomial logistic"


def test_counts_are_imputed_by_subject():
    data = cs.datasets.bladder()
    later = data["id"].duplicated()
    gappy = data.assign(size=data["size"].mask(data["id"] % 5 == 0), number=data["number"].mask(later))
    treatment = {"treatment": "treatment", "treated": "thiotepa", "covariates": ["number", "size"]}
    completed = drawn(gappy, function=cs.mean_count, **COUNTS, **treatment)
    assert (completed.groupby("id")["size"].nunique(dropna=False) == 1).all() and completed["size"].notna().all()
    assert completed["number"].tolist() == data["number"].tolist()


def test_doubtful_models_are_named():
    data = cohort().assign(site=np.arange(400) // 8)
    small = data.drop(data.index[data["a"] == 1][8:])
    many = sparse.random_array((400, 80), density=0.1, random_state=0).tocsr()
    with collect() as said:
        assert drawn(small)["x"].notna().all()
        drawn(data.assign(x=data["x"] * 0 + data["site"]), cluster="site", features=many)
    for phrase in ("from all arms", "one value in each cluster", "principal components"):
        assert any(phrase in message for message in said)


@pytest.mark.parametrize("name", ["t", "e", "a", "w"])
def test_only_covariates_are_imputed(name):
    data = cohort().assign(w=1.0)
    with pytest.raises(cs.InputError, match=rf"'{name}' \(1 row\).*covariates only"):
        drawn(data.assign(**{name: data[name].mask(data.index == 3)}), weights="w")


def test_refusals_name_their_remedy():
    data = cohort()
    with pytest.raises(cs.InputError, match=r"'x'.*missing for all \d+ subjects with a = 1"):
        drawn(data.assign(x=data["x"].mask(data["a"] == 1)))
    with pytest.raises(cs.InputError, match="missing='impute'.*missing='drop'"):
        cs.risk(data, **CALL)
    with pytest.raises(cs.InputError, match="imputations=1 "):
        drawn(data, imputations=1)
    bladder = cs.datasets.bladder()
    with pytest.raises(cs.InputError, match="pseudo_observations does not take missing='impute'"):
        cs.pseudo_observations(bladder, **COUNTS, missing="impute")
    with pytest.raises(cs.InputError, match="'.imp' numbers completed tables"):
        cs.pseudo_observations(pd.concat([bladder.assign(**{".imp": one}) for one in (1, 2)]), **COUNTS)
    visits = {"id": "id", "time": "t", "treatment_time": "s", "outcome": "y", "end": "end", "covariates": []}
    with pytest.raises(cs.InputError, match="treatment_timing does not pool"):
        cs.treatment_timing([data, data], **visits, horizon=1)


def test_nothing_to_impute_is_noted():
    call = request(cohort(gaps=False))
    assert completion_of(call) is None
    with noting() as notes:
        read_cohort(call.data, call.columns, call.adjustment, 1)
    assert "nothing was imputed" in notes[0]


@pytest.mark.parametrize("name", [".imp", "_Imputation_"])
def test_a_stack_is_split_without_its_original(name):
    data = cohort().assign(**{".id": np.arange(400)})
    tables = [data, drawn(data, 0), drawn(data, 1)]
    stack = pd.concat([one.assign(**{name: number}) for number, one in enumerate(tables)])
    completion = completion_of(request(stack.sample(frac=1, random_state=0), missing="raise"))
    assert (completion.count, completion.source, len(completion.missing)) == (2, "given", 0)
    first, second = (completion.request(number).data for number in (0, 1))
    assert first[".id"].equals(second[".id"])
    pd.testing.assert_frame_equal(second.sort_values(".id", ignore_index=True), tables[2])


def test_given_tables_must_agree_and_be_complete():
    full = cohort(gaps=False)
    pd.testing.assert_frame_equal(drawn([full, full[::-1]], 1), full)
    for other, complaint in [
        (full[1:], "399 rows"),
        (full.assign(t=full["t"] + (full.index == 5)), "1 row of column 't'"),
        (full.assign(a=1 - full["a"]), "column 'a'"),
        (cohort(), "still has missing values in 'x'"),
    ]:
        with pytest.raises(cs.InputError, match=f"Completed table 2.*{complaint}"):
            drawn([full, other])
    with pytest.raises(cs.InputError, match="1 completed table"):
        drawn([full])


def test_colon_has_its_arms_and_gaps():
    colon = cs.datasets.colon()
    assert colon["rx"].value_counts().to_dict() == {"Obs": 315, "Lev": 310, "Lev+5FU": 304}
    assert colon.isna().sum()[lambda gaps: gaps > 0].to_dict() == {"nodes": 18, "differ": 23}


def test_the_command_line_imputes_and_pools_a_long_file(run):
    data = cohort().astype({"b": float, "g": object})
    tables = [drawn(data, number) for number in (0, 1)]
    expected = cs.risk(data, **CALL, missing="impute", imputations=2, n_jobs=1).to_frame()
    data.to_csv("gaps.csv", index=False)
    for name, column in [("mice.csv", ".imp"), ("other.csv", "copy")]:
        stack = pd.concat([one.assign(**{column: number}) for number, one in enumerate([data, *tables])])
        stack.to_csv(name, index=False)
    flags = ["--time", "t", "--event", "e", "--treatment", "a", "--covariates", "x,b,g,z", "--horizon", "1"]
    for place, given in enumerate(
        ["gaps.csv --missing impute --imputations 2", "mice.csv", "other.csv --imputation-column copy"]
    ):
        run("risk", *given.split(), *flags, "--n-jobs", "1", "--output", f"{place}.csv")
        numbers = ["estimate", "std_error"]
        np.testing.assert_allclose(pd.read_csv(f"{place}.csv")[numbers], expected[numbers], rtol=1e-6)
