"""Designs of our own with one outcome for each row, and those of the C-TMLE papers."""

from functools import partial

import numpy as np
from scipy.special import expit

from arena.case import Case, flip, frame, of_study
from ctmle import studies


def rare_outcome(rng, n=20_000):
    w = rng.normal(size=(4, n))
    a = flip(rng, expit(0.7 * w[0] - 0.4 * w[1] + 0.5 * w[3]))
    return frame(w, A=a, Y=flip(rng, expit(-6.7 + 0.8 * w[0] + 0.5 * w[1] + 0.3 * w[2])))


def rare_treatment(rng, n=3000):
    w = rng.normal(size=(5, n))
    a = flip(rng, expit(-4.3 + 0.7 * w[0] - 0.5 * w[1] + 0.3 * w[2]))
    return frame(w, A=a, Y=a + w[0] + 0.5 * w[1] + 0.4 * w[1] ** 2 + w[3] + rng.normal(size=n))


def varied_effect(instrument, rng, n=1000):
    w = np.array([*rng.normal(size=(3, n)), rng.integers(2, size=n)])
    a = flip(rng, expit(np.array([0.5, -0.4, instrument, 0.3]) @ w - 0.4))
    effect = 1 + 0.8 * w[0] + w[3]
    return frame(w, A=a, Y=w[0] + 0.5 * w[1] + a * effect + rng.normal(size=n), effect=effect)


def follows_the_outcome(rng, n=1000):
    w = rng.normal(size=(10, n))
    expected = w[0] + 1.5 * np.abs(w[1]) + 0.7 * w[2] * w[3] + np.sin(2 * w[4]) - 1.2
    a = flip(rng, 0.03 + 0.94 * expit(2 * expected))
    return frame(w, A=a, Y=expected + a + rng.normal(size=n))


def small(rng, n=100):
    w = rng.normal(size=(5, n))
    a = flip(rng, expit(0.6 * w[0] - 0.5 * w[1] + 0.3 * w[2]))
    y = a + w[0] + 0.5 * w[1] + 0.3 * w[2] + 0.4 * w[0] ** 2 + rng.normal(size=n)
    return frame(w, A=a, Y=y)


def weak_confounders(strength, rng, n=1000):
    w = rng.normal(size=(40, n))
    score = w[:30].sum(axis=0) / np.sqrt(30)
    a = flip(rng, expit(score))
    return frame(w, A=a, Y=a + strength * score + w[35] + rng.normal(size=n))


def codes(rng, n, p, frailty=0.0):
    """0/1 codes of 1 to 20% prevalence, which a hidden frailty may make go together."""
    log_odds = np.random.default_rng(p).uniform(-4.5, -1.4, p)[:, None]
    return flip(rng, expit(log_odds + frailty * rng.normal(size=n)))


def claims(p, size, risk, rng, n=4000):
    """Half of the codes raise both the chance of treatment and the risk, each a little."""
    w = codes(rng, n, p)
    sizes = np.random.default_rng(1).exponential(size, (2, p // 2))
    to_treat, to_risk = sizes @ (w[: p // 2] - w[: p // 2].mean(axis=1, keepdims=True))
    a, risks = flip(rng, expit(1.5 * to_treat)), expit(risk + to_risk - [[0], [0.3]])
    return frame(w, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


def frail_claims(rng, n=3000, p=400):
    w = codes(rng, n, p, frailty=0.4)
    sizes = np.random.default_rng(2).normal(0.05, 0.1, (2, p))
    to_treat, to_stay = sizes @ (w - 0.07)
    a = flip(rng, expit(to_treat))
    return frame(w, A=a, Y=5 + 0.5 * a + to_stay + 2 * rng.normal(size=n))


def claims_with_instruments(rng, n=5000, p=200):
    w, age = codes(rng, n, p), rng.normal(size=n)
    shared = 0.2 * (w[:60] - 0.07).sum(axis=0) + 0.4 * age
    a = flip(rng, expit(shared + 1.2 * (w[60:80] - 0.07).sum(axis=0) - 0.5))
    risks = expit(-2.8 + shared + 0.2 * age**2 + [[0], [0.3]])
    return frame(w, age=age, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


def clinic_study(confounding, clinics, rng, size=40):
    """A clinic treats all of its patients or none, by lot or by its own covariates."""
    own, clinic = rng.normal(size=(4, clinics)), np.arange(clinics).repeat(size)
    a = rng.permutation(np.arange(clinics) % 2)
    a = flip(rng, expit(confounding * (own[0] + own[1]))) if confounding else a
    level = 0.5 * a + 0.5 * rng.normal(size=clinics) + (0.3 + 0.3 * confounding) * own[0]
    x = rng.normal(size=(2, len(clinic)))
    y = level[clinic] + x[0] + rng.normal(size=len(clinic))
    return frame(np.vstack([own[:, clinic], x]), A=a[clinic], Y=y, clinic=clinic)


def villages(rng, count=24):
    own, village = rng.normal(size=(5, count)), np.arange(count).repeat(rng.integers(15, 90, count))
    a, x = rng.permutation(np.arange(count) % 2)[village], rng.normal(size=(3, len(village)))
    link = (0.4 * rng.normal(size=count) + 0.15 * own[0])[village] + 0.6 * x[0] - 1
    risks = expit(link - [[0], [0.4]])
    y, w = flip(rng, np.choose(a, risks)), np.vstack([own[:, village], x])
    return frame(w, A=a, Y=y, clinic=village, effect=risks[1] - risks[0])


def small_trial(rng, n=120):
    w, a = rng.normal(size=(20, n)), rng.permutation(np.arange(n) % 2)
    return frame(w, A=a, Y=0.4 * a + 0.25 * w[0] + rng.normal(size=n))


def pilot_trial(rng, n=64):
    w, a = np.vstack([rng.gamma(4, 0.5, (6, n)), codes(rng, n, 4)]), flip(rng, np.full(n, 0.5))
    return frame(w, A=a, Y=0.5 * a + 0.7 * w[0] + 0.8 * rng.standard_t(6, n))


def small_cohort(rng, n=160):
    w = rng.uniform(-2, 2, (30, n))
    a = flip(rng, expit(0.5 * w[0] - 0.4 * w[1]))
    y = 0.5 * a + 0.6 * w[0] + 0.6 * np.maximum(w[1], 0) + 0.3 * w[2] + rng.normal(size=n)
    return frame(w, A=a, Y=y)


def event_trial(rng, n=450):
    w, a = np.vstack([rng.normal(size=(6, n)), codes(rng, n, 9)]), flip(rng, np.full(n, 2 / 3))
    risks = expit(-1.6 + 0.4 * w[0] + 0.5 * w[6] - [[0], [0.4]])
    return frame(w, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


def costs(rng, n=1000):
    w = rng.normal(size=(2, n))
    a, means = flip(rng, expit(0.8 * w[0] - 1)), np.exp(7 + 0.7 * w[0] + [[0], [0.3]])
    y = flip(rng, np.full(n, 0.6)) * np.choose(a, means) * np.exp(1.3 * rng.normal(size=n))
    return frame(w, A=a, Y=y, effect=0.6 * np.exp(1.3**2 / 2) * (means[1] - means[0]))


def bills(rng, n=2000):
    """Gamma costs, and a skewed covariate: last year's."""
    w = np.vstack([rng.normal(size=(3, n)), codes(rng, n, 6)])
    a = flip(rng, expit(0.5 * w[0] + 0.4 * w[1] + w[3] - 0.3))
    means = np.exp(8 + 0.6 * w[0] + 0.3 * w[1] + 0.8 * w[3] + 0.5 * w[4] - [[0], [0.2]])
    w[0] = np.exp(7 + 1.2 * w[0])
    return frame(w, A=a, Y=rng.gamma(0.5, 2 * np.choose(a, means)), effect=means[1] - means[0])


def admissions(rng, n=1500):
    w = rng.normal(size=(8, n))
    a = flip(rng, expit(0.6 * w[0] - 0.4 * w[1] + 0.5 * w[2]))
    means = np.exp(-0.5 + 0.6 * w[0] - 0.4 * w[1] + 0.3 * w[3] - [[0], [0.3]])
    y = rng.poisson(rng.gamma(0.8, np.choose(a, means) / 0.8))
    return frame(w, A=a, Y=y, effect=means[1] - means[0])


def wide(rng, n=1000):
    w = rng.normal(size=(100, n))
    a = flip(rng, expit(0.5 * w[:3].sum(axis=0) + 0.4 * w[10]))
    return frame(w, A=a, Y=a + w[:6].sum(axis=0) / 2 + rng.normal(size=n))


def many_levels(rng, n=1500):
    site, job, w = rng.integers(40, size=n), rng.integers(12, size=n), rng.normal(size=(3, n))
    of_site, of_job = (np.random.default_rng(k).normal(size=k) for k in (40, 12))
    a = flip(rng, expit(0.6 * of_site[site] + 0.4 * of_job[job] + 0.5 * w[0]))
    y = a + 0.3 * of_site[site] + 0.2 * of_job[job] + w[0] + 1.5 * rng.normal(size=n)
    return frame(w, site=[f"s{k}" for k in site], job=[f"j{k}" for k in job], A=a, Y=y)


def lost_scores(rng, n=800):
    """A score of 0 to 10 with a ceiling, which the sicker and the treated more often lack."""
    w = rng.normal(size=(6, n))
    a = flip(rng, expit(-0.7 * w[0] + 0.4 * w[1] + 0.4 * w[2]))
    chances = expit(1.2 + w[0] + 0.4 * w[1] * (w[3] > 0) + [[0], [0.4]])
    y = rng.binomial(10, np.choose(a, chances)).astype(float)
    y[rng.random(n) > expit(1.6 + 0.7 * w[0] - 0.4 * a)] = np.nan
    return frame(w, A=a, Y=y, effect=10 * (chances[1] - chances[0]))


def oversampled(rng, n=4000):
    w = rng.normal(size=(8, n))
    a = flip(rng, expit(0.6 * w[0] + 0.5 * w[1] - 0.3 * w[2] - 0.8))
    risks = expit(-1 + 0.7 * w[0] + 0.4 * np.abs(w[1]) + [[0], [1]] * (0.3 + 0.4 * w[3]))
    chance = 0.1 + 0.6 * expit(1.5 * w[3] - 0.5)
    rows = frame(w, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])
    return rows.assign(weight=1 / chance)[rng.random(n) < chance].reset_index(drop=True)


def thresholds(rng, n=1200):
    """Guidelines treat above some cuts, and the outcome bends there."""
    w = rng.normal(size=(12, n))
    high = (w[0] > 0.5) | (w[1] > 1)
    a, effect = flip(rng, expit(2 * high - 1 + 0.4 * w[2])), 0.5 + 0.5 * np.maximum(w[0], 0)
    y = np.maximum(w[0], 0) + 0.6 * (w[1] > 1) + 0.3 * w[2] * w[3] + a * effect
    return frame(w, A=a, Y=y + rng.standard_t(5, n), effect=effect)


IN_CLINICS = {"id": "clinic"}


def rare_codes(rng, n=4000, p=300):
    """Independent codes, most of them weak confounders."""
    own = np.random.default_rng(p)
    shares, sizes = (
        own.uniform(0.005, 0.04, p)[:, None],
        own.uniform(0, 0.3, p) * (own.random(p) < 0.8),
    )
    w = flip(rng, shares * np.ones(n))
    score = sizes @ (w - shares)
    a, risks = flip(rng, expit(1.5 * score)), expit(-1.7 + 1.5 * score + np.c_[[0, 0.2]])
    return frame(w, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


CASES = [
    Case("300 rare codes", rare_codes, marks="plain"),
    *(of_study(studies.scalable(k), "plain") for k in (1, 2)),
    *(of_study(studies.scalable(k), "plain instrument") for k in (3, 4)),
    of_study(studies.positivity(2), "plain instrument"),
    *(of_study(studies.shortreed(k), "instrument") for k in (1, 2, 3, 4)),
    of_study(studies.clinics(), weights="weight", id="clinic", Delta="~ A * W2"),
    of_study(studies.kang_schafer()),
    of_study(studies.kang_schafer(instrument=True)),
    of_study(studies.univariate_hal()),
    Case("a risk of 0.2%", rare_outcome, 0, "plain"),
    Case("2% treated", rare_treatment, 1, "plain"),
    Case(
        "ATT, strong instrument",
        partial(varied_effect, 2.5),
        None,
        "plain instrument",
        {"estimand": "ATT"},
    ),
    Case("treatment follows the outcome", follows_the_outcome, 1),
    Case("n = 100", small, 1, "plain"),
    Case("30 weak confounders", partial(weak_confounders, 0.35), 1, "plain"),
    Case("30 faint confounders", partial(weak_confounders, 0.1), 1, "plain"),
    Case("300 codes", partial(claims, 300, 0.17, -1.2), None, "plain"),
    Case("150 codes, faint", partial(claims, 150, 0.1, -2), None, "plain"),
    Case("30 randomised clinics", partial(clinic_study, 0, 30), 0.5, "trial", IN_CLINICS),
    Case("60 clinics that choose", partial(clinic_study, 0.7, 60), 0.5, "plain", IN_CLINICS),
    Case("a small trial", small_trial, 0.4, "trial"),
    Case("log-normal costs", costs, None, "plain"),
    Case("1,000 by 100", wide, 1, "plain"),
    Case("400 codes that go together", frail_claims, 0.5, "aside plain"),
    Case("200 codes with instruments", claims_with_instruments, None, "aside plain"),
    Case("24 randomised villages", villages, None, "aside trial", IN_CLINICS),
    Case("a trial of an event", event_trial, None, "aside trial"),
    Case("a pilot trial of 64", pilot_trial, 0.5, "aside trial"),
    Case("30 covariates of 160 patients", small_cohort, 0.5, "aside"),
    Case("gamma costs", bills, None, "aside"),
    Case("counts of admissions", admissions, None, "aside plain"),
    Case("factors of many levels", many_levels, 1, "aside plain"),
    Case("a score with a ceiling, some lost", lost_scores, None, "aside plain", {"Delta": "~ ."}),
    Case("an oversampled survey", oversampled, None, "aside plain", {"weights": "weight"}),
    Case("ATC, treatment by thresholds", thresholds, None, "aside", {"estimand": "ATC"}),
]
