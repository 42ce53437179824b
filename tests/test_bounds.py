"""Bounds for an omitted confounder, where the weights, the design or the benchmark is awkward."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ctmle

RNG, N = np.random.default_rng(2), 1500
X, RACE = RNG.normal(size=N), RNG.integers(3, size=N)
TREATED = RNG.binomial(1, expit(RACE - 1 + 0.3 * X))
DUMMIES = {name: (k == RACE) * 1 for k, name in enumerate(["black", "white", "other"])}
DATA = pd.DataFrame(
    {"y": TREATED + RACE + 0.4 * X + RNG.normal(size=N), "a": TREATED, "x": X, **DUMMIES}
)


@pytest.fixture(scope="module")
def fit():
    return ctmle.ctmleAuto("y", "a ~ .", data=DATA, seed=1)


@pytest.mark.filterwarnings("ignore:.*positivity")
def test_the_weights_are_taken_before_gbound():
    g = expit(2 * X).clip(0.01, 0.99)
    a = np.random.default_rng(1).binomial(1, g)
    y = 0.5 * a + X + np.sin(np.arange(N))
    fit = ctmle.tmle(y, a, Q=np.c_[X, X + 0.5], g1W=g, gbound=0.1)
    nu2 = np.mean(2 / (g * (1 - g)) - (a / g - (1 - a) / (1 - g)) ** 2)
    sigma2 = np.mean((y - fit.Qstar[np.arange(N), a]) ** 2)
    assert np.ptp(fit.sensitivity(0.5, 0.5).bounds) / 2 == pytest.approx(np.sqrt(sigma2 * nu2 / 2))


def test_a_vanishing_fpc_changes_nothing():
    data = DATA.assign(psu=np.sqrt(np.arange(N)).astype(int), N=1e12, w=1.0)
    designs = (ctmle.svydesign(ids="psu", weights="w", fpc=each) for each in (None, "N"))
    fits = [ctmle.tmle("y ~ a + x", "a ~ x", data=data, design=each) for each in designs]
    assert np.allclose(*(each.sensitivity(0.15, 0.15).CI for each in fits), atol=1e-5)


def test_a_risk_difference_stays_within_one():
    found = ctmle.ctmleAuto("I(y > 1) ~ 1", "a ~ x", data=DATA, seed=1).sensitivity(0.8, 0.8)
    assert found.bounds == found.CI == (-1, 1)


def test_a_group_is_left_out_together(fit):
    with pytest.warns(ctmle.CTMLEWarning, match="'black' can be computed from the other"):
        fit.sensitivity(benchmark="black")
    whole = fit.sensitivity(benchmark={"race": [*DUMMIES]}).benchmarks
    assert whole.cf_y["race"] == pytest.approx(RACE.var(), abs=0.15)


def test_strength_is_a_multiple_of_the_benchmarks(fit):
    once, twice = (fit.sensitivity(benchmark="x", strength=each) for each in (1, 2))
    assert np.allclose(2 * once.benchmarks, twice.benchmarks)
    assert "2 times as strong as x" in " ".join(str(twice).split())
    with pytest.warns(ctmle.CTMLEWarning, match="No confounder can be 20 times"):
        assert "Caution" in str(fit.sensitivity(benchmark="x", strength=20))
    with pytest.raises(ctmle.InputError, match="strength is a multiple"):
        fit.sensitivity(strength=2)
