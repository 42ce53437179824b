"""Ordinary analyses that could go wrong without a word. Any unexpected warning fails a test."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from checking import ESTIMATORS, analyse, assert_same_fit
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor

import ctmle
from ctmle import CTMLEWarning, InputError
from ctmle.learners.lasso import glmnet


def costs(seed):
    """Very skewed covariates and a rare treatment, on which glmnet's own path diverges."""
    rng = np.random.default_rng(seed)
    W = np.exp(2 * rng.normal(size=(500, 30)))
    confounding = np.log(W[:, :3]).sum(axis=1)
    A = (rng.random(500) < expit(confounding / 3 - 3)).astype(float)
    return {"Y": 2 * A + confounding + rng.normal(size=500), "A": A, "W": W, "Qform": "Y ~ A"}


@pytest.mark.filterwarnings("ignore:.*(positivity|smallest)")
def test_a_lasso_that_diverges_is_solved_from_a_warm_start(glmnet_backend, monkeypatch):
    starts, backend = [], glmnet.installed_backend()

    def watched(x, y, weights, options):
        path, converged = backend(x, y, weights, options)
        starts.append(converged)
        return path, converged

    monkeypatch.setattr(glmnet, "installed_backend", lambda: watched)
    for d in map(costs, range(8)):
        residual = d["A"] - ctmle.Lasso(0.002).fit(d["W"], d["A"]).predict(d["W"])
        gradient = residual @ d["W"] / d["W"].std(axis=0) / 500
        assert np.abs(gradient).max() == pytest.approx(0.002, rel=0.05)
        assert np.ptp(ctmle.ctmleGlmnet(**d, lambdas=[0.004, 0.002, 0.001], V=2, seed=1).g1W) > 0.1
    assert not all(starts)


def failing_below(smallest, monkeypatch):
    backend = glmnet.installed_backend()

    def failing(x, y, weights, options):
        path, _ = backend(x, y, weights, options)
        return path.part(path.lambdas >= smallest), path.lambdas.min() >= smallest

    monkeypatch.setattr(glmnet, "installed_backend", lambda: failing)


def test_a_path_that_ends_early_warns(df, monkeypatch):
    failing_below(0.01, monkeypatch)
    with pytest.warns(CTMLEWarning, match="did not converge at its smallest"):
        ctmle.ctmleGlmnet("y ~ a", "a ~ x + z", data=df, ctmletype=2, lambdas=[0.05, 0.001], seed=1)


def test_a_path_with_no_answer_is_an_error(df, monkeypatch):
    failing_below(10, monkeypatch)
    with pytest.raises(InputError, match="did not converge at any penalty"):
        ctmle.Lasso(0.01).fit(df[["x"]], df.a)


@pytest.mark.filterwarnings("ignore:.*positivity")
@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (lambda d: d.a * d.x, r"'made' is the treatment times 'x'.*'a \* x'"),
        (lambda d: (d.a * d.x).round(5), "'made' is the treatment times 'x'"),
        (lambda d: (1 - d.a) * d.z, "'made' is the treatment times 'z'"),
        (lambda d: d.a * d.x**2, "'made' varies in one arm only"),
        (lambda d: (d.a - 0.5) * d.x, "'made' is a different multiple"),
        (lambda d: 1 - d.a, "'made' is the treatment in another coding"),
        (lambda d: np.where(d.a, "drug", "none"), "made.* is the treatment in another coding"),
    ],
)
@pytest.mark.parametrize("models", [("y ~ a + x + z + made", "a ~ x"), ("y", "a ~ x + z + made")])
def test_a_stored_column_made_from_the_treatment_warns(df, stored, message, models):
    library = {"SL_library": "SL.glm"} if models[0] == "y" else {}
    with pytest.warns(CTMLEWarning, match=message):
        ctmle.tmle(*models, data=df.assign(made=stored), g1W="SL.mean", seed=1, **library)


def test_a_covariate_that_only_goes_with_the_treatment_does_not(df):
    noise = np.random.default_rng(1).normal(size=len(df))
    data = df.assign(
        close=df.a + 0.01 * noise,
        mostly=np.where(noise > 2.2, 1 - df.a, df.a),
        rare=(df.a == 1) & (noise > 1.3),
    )
    fit = ctmle.tmle("y ~ a + x + close + mostly + rare", "a ~ x", data=data)
    assert len(fit.outcome_model.params) == 6


def labelled(df, column, zero, one):
    return df.assign(**{column: pd.Categorical(np.where(df[column], one, zero))})


@pytest.mark.parametrize(
    ("zero", "one"), [("Untreated", "Treated"), ("Placebo", "Drug"), ("A", "B")]
)
def test_sorted_treatment_labels_warn_unless_the_caller_chooses(df, zero, one):
    data, second = labelled(df, "a", zero, one), max(zero, one)
    with pytest.warns(CTMLEWarning, match=f"{second!r}, the second, counts as 1.*treated="):
        assert analyse(data).treated == second
    chosen = analyse(data, treated=one)
    assert_same_fit(chosen, analyse(df))
    assert f"<th>treated level</th><td>{one}</td>" in chosen._repr_html_()


def test_sorted_outcome_labels_warn_unless_the_caller_chooses(df):
    data = labelled(df, "event", "Survived", "Died")
    with pytest.warns(CTMLEWarning, match="'Survived', the second, counts as 1"):
        assert analyse(data, "event ~ a").event == "Survived"
    chosen = analyse(data, "I(event == 'Died') ~ a")
    assert_same_fit(chosen, analyse(df, "event ~ a"))
    assert chosen.event == "Died" and analyse(df).event is None


@pytest.mark.parametrize(
    ("zero", "one"), [("No", "Yes"), ("Control", "Treated"), ("no RHC", "RHC")]
)
def test_evident_labels_do_not_warn(df, zero, one):
    data = df.assign(a=pd.Categorical(np.where(df.a, one, zero), [zero, one]))
    assert analyse(data).treated == one


def test_a_number_with_a_label_warns(df):
    age = pd.Categorical([age if age < 50 else "50 and over" for age in 25 + df.index % 30])
    with pytest.warns(CTMLEWarning, match="'age' is a number with a few labels.*25 dummies"):
        analyse(df.assign(age=age), A="a ~ x + age")


def test_as_numeric_keeps_the_codes_of_unused_levels(df):
    data = df.assign(grade=pd.Categorical(df.k))[df.k != 2]
    assert_same_fit(analyse(data, A="a ~ as.numeric(grade)"), analyse(data, A="a ~ k"))


@pytest.mark.filterwarnings("ignore:A few rows carry", "ignore:(None|All) of the")
def test_nonsense_with_an_interval_warns(df):
    with pytest.warns(CTMLEWarning, match="TMLE has no width"):
        ctmle.tmle("y ~ a", "a ~ x", data=df.assign(y=df.a))
    with pytest.warns(CTMLEWarning, match="100% of Q lies outside the outcome's range"):
        ctmle.tmle("y", "a ~ x", data=df, Q=np.column_stack([df.y, df.y]) + 500)
    g = np.where(df.index == df.a.idxmax(), 1e-8, 0.5)
    with pytest.warns(CTMLEWarning, match="A-IPW gives.*outside what the outcome's range"):
        ctmle.compare(
            "y ~ a", "a", data=df, g1W=g, gbound=0, variance="robust", estimators=["A-IPW"]
        )


def test_an_overfitted_super_learner_warns_and_names_the_remedy(df):
    fit = partial(
        ctmle.tmle, "y", "a ~ x + k", data=df, SL_library=RandomForestRegressor(20), seed=1
    )
    with pytest.warns(CTMLEWarning, match="too narrow.*cvQinit=True"):
        overfitted = fit()
    assert fit(cvQinit=True).se > 1.25 * overfitted.se


def test_hals_interval_allows_for_poor_overlap_that_its_own_g_smooths_over():
    """With noise of 0.25, no estimator that adjusts for W has an error below 0.0214."""
    fits = [
        ctmle.ctmleHAL("Y", "A ~ .", data=ctmle.studies.univariate_hal().sample(seed), seed=seed)
        for seed in range(5)
    ]
    assert (
        np.mean([fit.se for fit in fits])
        > 0.0214
        > np.mean([np.sqrt(fit.varDstar / 1000) for fit in fits])
    )


def test_hals_interval_does_not_shrink_with_its_own_fit():
    """More knots fit the sample's noise more closely, which held-out residuals see through."""
    data = ctmle.studies.kang_schafer(n=200).sample(seed=1)
    fit = ctmle.ctmleHAL("Y", "A ~ .", data=data, num_knots=(20, 5), seed=1)
    g, a, (q0, q1) = fit.g1W, data.A, fit.Qstar.T
    in_sample = a / g * (data.Y - q1) - (1 - a) / (1 - g) * (data.Y - q0) + q1 - q0
    assert fit.est == pytest.approx(np.mean(q1 - q0)) and fit.se > 1.25 * in_sample.sem()
    assert fit.varDstar == pytest.approx(in_sample.var())


@pytest.mark.filterwarnings("ignore:The smallest lambda")
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "general"])
@pytest.mark.parametrize("keep", ["~ k + group", ["k", "group"]])
def test_kept_terms_are_in_every_propensity_model(df, name, keep):
    """A logistic model that holds a term without a penalty solves that term's score equation."""
    options = {"quantiles": [1.0]} if name == "truncation" else {}
    fit = ESTIMATORS[name]("y ~ a + x", "a ~ x + z + group", data=df, keep=keep, seed=1, **options)
    kept = np.column_stack([df.k, df.group == "mid", df.group == "top"])
    assert_allclose((df.a - fit.g1W) @ kept / len(df), 0, atol=2e-4)
    if isinstance(fit.selected, list):
        assert fit.selected[:2] == ["k", "group"] and len(fit.path) <= 3


def test_keep_is_refused_where_it_cannot_act(df):
    for name, options in (("general", {}), ("tmle", {"g1W": "SL.glmnet"})):
        with pytest.raises(InputError, match="keep cannot force terms"):
            ESTIMATORS[name]("y ~ a", "a ~ x", data=df, keep="x", **options)
    with pytest.raises(InputError, match="keep names 'age'"):
        analyse(df, keep=["age"])
