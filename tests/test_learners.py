"""Learners, the Super Learner's initial fit, and R's helpers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from checking import assert_same_fit
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import ctmle


def test_a_scikit_learn_regression_is_sl_glm(df):
    estimator = LinearRegression()
    ours, theirs = (
        ctmle.tmle("y", "a ~ x + group", data=df, SL_library=[learner, "SL.mean"], seed=1)
        for learner in ("SL.glm", estimator)
    )
    assert_same_fit(ours, theirs)
    assert not hasattr(estimator, "coef_")


@pytest.mark.parametrize("learner", ["SL.gbm", "SL.randomForest"])
def test_the_tree_learners_find_a_step(df, learner):
    data = df.assign(a=(df.x > 0) ^ (df.index % 10 == 0))
    g = ctmle.tmle("y ~ a", "a ~ x", data=data, g1W=learner, gbound=0, seed=1).g1W
    assert_allclose([g[df.x < -0.2].mean(), g[df.x > 0.2].mean()], [0.1, 0.9], atol=0.06)


def test_the_seed_reaches_a_random_learner(df):
    forest = RandomForestRegressor(3)
    first, again, other = (
        ctmle.tmle("y", "a ~ x", data=df, SL_library=forest, seed=seed).est for seed in (1, 1, 2)
    )
    assert first == again != other and forest.random_state is None


@pytest.mark.parametrize("model", [{"Qform": "Y ~ A + x"}, {"SL_library": "SL.glm"}], ids=str)
def test_cvqinit_predicts_each_row_from_the_other_folds(df, model):
    fit = ctmle.tmle("y", "a ~ x", data=df, cvQinit=True, seed=1, **model)
    for rows in ctmle.RRandom(1).folds(len(df), 10):
        trained = smf.ols("y ~ a + x", df.drop(rows)).fit()
        assert_allclose(fit.Qinit.predictions[rows, 1], trained.predict(df.loc[rows].assign(a=1)))


@pytest.mark.parametrize("algorithm", ["R", "paper"])
def test_build_gn_seqs_result_stands_for_its_learners_and_folds(df, algorithm):
    learners = ["SL.mean", ctmle.Lasso(0.05), "SL.glm"]
    built = ctmle.build_gn_seq("a ~ x + group", SL_library=learners, data=df, seed=1)
    call = {"Y": "y ~ a", "A": "a ~ x + group", "data": df, "algorithm": algorithm, "seed": 2}
    fit = ctmle.ctmleGeneral(**call, gn_candidates=built)
    assert_same_fit(fit, ctmle.ctmleGeneral(**call, gn_candidates=learners, folds=built.folds))
    assert built.details.coef.sum() == pytest.approx(1)


def test_bound_keeps_a_series_and_its_gaps():
    bounded = ctmle.bound(pd.Series([0, np.nan, 1], list("abc")), (0.9, 0.1))
    assert_array_equal(bounded[["a", "b", "c"]], [0.1, np.nan, 0.9])
    with pytest.raises(ctmle.InputError, match="x must hold numbers"):
        ctmle.bound(["low"], (0, 1))
