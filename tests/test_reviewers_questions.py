"""What is asked next of survival and of regimes: hazards, whole curves, subgroups, and checks."""

import pickle
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from g_formula import g_formula, saturated, small_cohort
from numpy.testing import assert_allclose
from periods import A, Y, cohort, long, truths
from statsmodels.duration.survfunc import SurvfuncRight

import ctmle
from ctmle import CTMLEWarning, InputError

DATA = cohort(n=1500, periods=4)
FIT = long(Y, A, data=DATA, times="all")


def trial(seed=1, n=2000, by_k=0.0, effect=-0.5):
    """The treatment multiplies the hazard by exp(``effect``), and by exp(``by_k``) more if k."""
    rng = np.random.default_rng(seed)
    x, k = rng.normal(size=n), rng.integers(2, size=n)
    a = rng.binomial(1, 0.3 + 0.4 * k)
    time = np.ceil(rng.exponential(8 / np.exp(a * (effect + by_k * k))))
    lost = rng.integers(2, 30, n)
    columns = {"x": x, "k": k, "a": a, "t": np.minimum(time, lost), "status": (time <= lost) * 1}
    return pd.DataFrame(columns)


def as_periods(data, last=6):
    rows = data.loc[data.index.repeat(data.t.clip(None, last))].rename_axis("who").reset_index()
    rows["visit"] = rows.groupby("who").cumcount() + 1
    return rows.assign(y=rows.status * (rows.visit == rows.t)).drop(columns=["t", "status"])


def surv(data, Y="Surv(t, status) ~ a + k", A="a ~ x + k", **options):
    return ctmle.ctmleSurv(Y, A, data=data, **{"times": [2, 4, 6], "seed": 1} | options)


def regimes(data, Y="y ~ a + k", A="a ~ x + k + lag(a)", **options):
    return long(Y, A, data=as_periods(data), **{"times": [2, 4, 6], "seed": 1} | options)


BOTH = pytest.mark.parametrize("call", [surv, regimes])


@BOTH
def test_the_hazard_ratio_is_coxs(call):
    data = trial(n=8000)
    fit = call(data)
    own, early = fit.effect(scale="hazard"), fit.effect(time=2, scale="hazard")
    assert abs(np.log(own.est) + 0.5) < 2.5 * own.se and early.se > own.se
    cox = sm.PHReg(
        data.t.clip(None, 6), data[["a", "k"]], data.status * (data.t <= 6), ties="efron"
    ).fit()
    assert_allclose([np.log(own.est), own.se], [cox.params[0], cox.bse[0]], rtol=0.08)
    assert "cumulative hazard" in str(own).lower() and own.CI[0] < own.est < own.CI[1]


def test_a_hazard_ratio_is_that_of_the_risks():
    never, always = FIT.means.estimate[-2:]
    assert_allclose(FIT.effect(scale="hazard").est, np.log(1 - always) / np.log(1 - never))


@BOTH
def test_a_hazard_ratio_is_refused_beside_competing_events(call):
    data = trial().assign(status=lambda d: d.status * (1 + (d.x > 1)))
    with pytest.raises(InputError, match="Beside competing events"):
        call(data, cause=1).effect(scale="hazard")


def test_a_final_outcome_has_no_hazard_or_time():
    fit = long(Y, A, data=cohort(final=True))
    for call in (partial(fit.effect, scale="hazard"), fit.restricted_means):
        with pytest.raises(InputError, match="is for an event"):
            call()


@BOTH
def test_the_test_of_the_whole_curve(call):
    pvalues = []
    for seed in range(40):
        fit = call(trial(seed, 400, effect=0))
        table = fit.to_frame()
        assert table.pvalue.min() <= fit.pvalue <= 3 * table.pvalue.min() + 1e-12
        assert (table.band_lower < table.lower).all() and (table.band_upper > table.upper).all()
        is_outside = ((table.band_lower > 0) | (table.band_upper < 0)).any()
        assert is_outside == (fit.pvalue < 0.05) or abs(fit.pvalue - 0.05) < 1e-3
        pvalues.append(fit.pvalue)
    assert np.mean(np.less(pvalues, 0.05)) <= 0.125 and 0.4 < np.mean(pvalues) < 0.7
    assert call(trial()).pvalue < 1e-4
    alone = call(trial(n=300), times=4)
    assert alone.pvalue == alone.effect().pvalue


@BOTH
@pytest.mark.parametrize("stated", [True, False])
def test_effects_by_a_level_are_those_of_each_level_alone(call, stated):
    data = trial(n=6000, by_k=1)
    fit = call(data) if stated else call(data, "Surv(t, status)" if call is surv else "y")
    for time in (2, 6):
        found = fit.effect_by("k", time=time)
        table = found.to_frame()
        for k, own in data.groupby("k"):
            alone = surv(own, "Surv(t, status) ~ a", "a", collaborative=False).effect(time=time)
            assert abs(table.estimate[k] - alone.est) < 0.6 * alone.se
            assert 0.95 < table.se[k] / alone.se < 1.25
        assert found.pvalue < 1e-6 and re.search(rf"(at time|by visit) {time}\)", str(found))
        overall = np.average(table.estimate, weights=data.k.value_counts(sort=False).sort_index())
        assert_allclose(overall, fit.effect(time=time).est, atol=1e-6)
    curve = pickle.loads(pickle.dumps(fit)).effect_by("x", at=[-1, 0, 1])
    assert curve.pvalue > 0.01 and len(curve.to_frame()) == 3


@BOTH
def test_a_level_without_events_gets_an_interval(call):
    data = trial(n=600).assign(status=lambda d: d.status * (1 - d.k * d.a))
    with pytest.warns(CTMLEWarning, match="no row of an arm has the event"):
        table = call(data).effect_by("k").to_frame()
    assert table.upper[1] > table.estimate[1] + 1.96 * table.se[1]


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"id": "site"},
        {"variance": "bootstrap", "n_boot": 20},
        {"collaborative": False},
    ],
)
def test_effects_by_under_each_design(call, options, tmp_path):
    data = trial(by_k=1).assign(w=lambda d: 1 + d.index % 3, site=lambda d: d.index % 50)
    plain, fit = call(data).effect_by("k").to_frame(), call(data, **options)
    table = fit.effect_by("k").to_frame()
    assert (abs(table.estimate - plain.estimate) < 1.5 * table.se).all()
    assert_allclose(table.se, plain.se, rtol=0.4)
    if "id" in options:
        assert "Who benefits" in fit.report(tmp_path / "a.html", effect_by="k").read_text("utf-8")


def test_what_effect_by_refuses():
    data = trial(n=500)
    for message, call in {
        "not one of this fit's times": lambda: surv(data).effect_by("k", time=3),
        "for estimand='ATE'": lambda: surv(data, estimand="ATT").effect_by("k"),
        "stepwise": lambda: surv(data, algorithm="stepwise").effect_by("k"),
        "no covariate of this fit": lambda: FIT.effect_by("w"),
        "one regime": lambda: regimes(data, regimes={"no": 0}).effect_by("k"),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_restricted_means_of_regimes_are_survivals():
    data = trial()
    by_times = surv(data, "Surv(t, status) ~ a", "a", collaborative=False).restricted_means(6)
    own = regimes(data, "y ~ a", "a ~ lag(a)", times="all", collaborative=False).restricted_means()
    assert list(own.index) == ["never", "always", "difference", "ratio"]
    assert_allclose(own.estimate, by_times.estimate, rtol=1e-5)
    assert_allclose(own.se, by_times.se, rtol=0.03)
    assert_allclose(FIT.restricted_means(2).estimate[:2], 2 - FIT.means.estimate[:2])
    with pytest.raises(InputError, match="times='all'"):
        regimes(data).restricted_means()


def test_balance_by_period():
    table = ctmle.balance(long(Y, A, data=cohort(n=20_000)))
    assert table.index.names == ["regime", "period", "covariate"] and len(table) == 2 * 3 * 2
    x = table.xs("x", level="covariate")
    assert (x.before["always"] > 0.1).all() and (x.before["never"] < -0.1).all()
    assert table.after.abs().max() < 0.05
    first = DATA[DATA.visit == 1]
    expected = (first.x[(first.a == 1) & first.y.notna()].mean() - first.x.mean()) / first.x.std(
        ddof=0
    )
    assert_allclose(ctmle.balance(FIT).before["always", 1, "x"], expected)
    assert ctmle.plot_balance(FIT).get_yticklabels()[0].get_text() == "x"


@pytest.mark.parametrize("Y", [Y, "y"])
@pytest.mark.parametrize("final", [True, False])
def test_without_losses_the_natural_course_is_what_was_observed(final, Y):
    data = cohort(final=final, lost=0)
    table = long(Y, A, data=data, seed=1).natural_course()
    ends = data.groupby("who").y.last()
    assert_allclose(table[["observed", "estimate"]], ends.mean(), atol=1e-6)
    assert_allclose(table.se, ends.sem(), rtol=0.03)


def test_with_losses_it_is_the_g_formula_beside_kaplan_and_meier():
    data = small_cohort(lost=0.1)
    fit = long(*saturated(), data=data, times="all")
    stored, ends = pickle.loads(pickle.dumps(fit)), data.groupby("who").last()
    table = fit.natural_course()
    assert_allclose(table.observed, 1 - SurvfuncRight(ends.visit, ends.y).surv_prob)
    assert_allclose(table.estimate.iloc[-1], g_formula(data, lambda a, *_: a), atol=1e-6)
    named = long(*saturated(), data=data, times="all", regimes={"as is": "~ a", "no": 0})
    assert_allclose(named.natural_course().estimate, table.estimate, atol=1e-6)
    assert stored.natural_course().equals(table) and table.time.tolist() == [1, 2, 3]


STARTS = pd.DataFrame({"start": [1, 2, 3, 4, 5]}, [f"at {k}" for k in range(1, 6)])


@pytest.mark.filterwarnings("ignore::ctmle.CTMLEWarning")
def test_a_marginal_structural_model_pools_the_regimes():
    rules = {name: f"~ visit >= {k}" for name, k in STARTS.start.items()}
    fit = long(Y, A, data=DATA, regimes=rules, times="all")
    table = fit.means.join(STARTS, on="regime").assign(n=fit.followers.n)
    glm = sm.GLM(
        table.estimate,
        sm.add_constant(table[["time", "start"]]),
        sm.families.Binomial(),
        var_weights=table.n,
    )
    model = fit.msm("~ time + start", describe=STARTS)
    assert_allclose(model.estimate, glm.fit().params, atol=1e-6)
    assert list(model.columns) == ["estimate", "se", "lower", "upper", "pvalue"]
    assert model.lower["start"] > 0
    with pytest.raises(InputError, match="one row for each regime"):
        fit.msm("~ start", describe=STARTS[1:])


def test_a_saturated_model_has_the_means_own_errors():
    fit = long(Y, A, data=cohort(n=2000, final=True))
    model, effect = fit.msm("~ regime").iloc[1], fit.effect()
    assert_allclose([model.estimate, model.se], [effect.est, effect.se])
    assert abs(effect.est - np.diff(truths(final=True))[0]) < 3 * effect.se


@pytest.mark.filterwarnings("ignore::ctmle.CTMLEWarning")
def test_the_report_opens_with_the_protocol_and_its_flow(tmp_path):
    rules = {"never": 0, "<start>": [1, None, None]}
    fit = long(Y, A, data=DATA, eligible="~ lag(a) == 0 & x < 1", times=3, regimes=rules)
    page = fit.report(tmp_path / "page.html").read_text("utf-8").split("</h1>")[1]
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == ["The protocol", "The subjects", "The answer"]
    cells = dict(re.findall("<tr><th>([^<]*)</th><td>(.*?)</td></tr>", page))
    assert cells["Eligibility"] == "Subjects for whom lag(a) == 0 &amp; x &lt; 1."
    assert "“&lt;start&gt;”: a = 1, then as it comes" in cells["Strategies"]
    assert "2 trials, from visit 1 to 2" in cells["Time zero"]
    assert "loss to follow-up or the end of follow-up visit 3" in cells["Follow-up"]
    assert "x, z, visit at entry" in cells["Analysis"]
    count = {k: int(v.replace(",", "")) for k, v in cells.items() if re.fullmatch("[0-9,]+", v)}
    assert count["Given"] == 1500 == count["Eligible for no trial"] + fit.nobs
    at_zero = count["Followed “never” at time zero"]
    assert at_zero + count["Followed “&lt;start&gt;” at time zero"] == fit.n_entries
    assert count["… left “&lt;start&gt;”"] == 0 < count["… left “never”"]


def test_the_flow_of_a_regime_adds_up(tmp_path):
    page = FIT.report(tmp_path / "page.html").read_text("utf-8")
    counts = re.findall("“always”[^<]*</th><td>([0-9,]+)</td>", page)
    first, left, lost, events, stayed = (int(each.replace(",", "")) for each in counts)
    kept = DATA[DATA.groupby("who").a.cummin() == 1]
    assert first - left - lost - events == stayed == ((kept.visit == 4) & (kept.y == 0)).sum()


def test_the_flow_to_a_final_outcome_ends_in_its_followers(tmp_path):
    fit = long(Y, A, data=cohort(final=True))
    page = fit.report(tmp_path / "page.html").read_text("utf-8")
    stayed = re.search("followed “always” through visit 3</th><td>([0-9]+)<", page)[1]
    assert f"followed by {stayed} through visit 3" in " ".join(str(fit).split())
