"""Designs of a time to an event. The truth is the risk difference at the horizon."""

from functools import partial

import numpy as np
from scipy.special import expit

from arena.case import Case, flip, frame, of_study
from ctmle import studies

LEARNED = "Surv(time, status)"
RIGHT, WRONG = f"{LEARNED} ~ A + W0 + W1", f"{LEARNED} ~ A + W1"


def followed(rng, w, a, rates, lost, horizon, other=0.0, shape=1.0, visits=None, **more):
    """Weibull times at the ``rates`` (2, n) of each arm; ``other`` is a competing event's."""
    total = rates + other
    time = (rng.exponential(size=len(a)) / np.choose(a, total)) ** (1 / shape)
    time = time if visits is None else np.ceil(time / visits) * visits
    status = (time <= lost) * (1 + (rng.random(len(a)) > np.choose(a, rates / total)))
    risks = rates / total * -np.expm1(-total * horizon**shape)
    return frame(
        w, A=a, time=np.minimum(time, lost), status=status, effect=risks[1] - risks[0], **more
    )


def cohort(competing, clustered, rng, n=1000):
    """W0 moves the treatment, the event and censoring. Clinics differ in the first two."""
    w, clinic = rng.normal(size=(3, n)), np.arange(n) % 50
    frailty, habit = clustered * 0.5 * rng.normal(size=(2, 50))[:, clinic]
    a = flip(rng, expit(0.6 * w[0] + 0.3 * w[1] + 0.3 * w[2] + habit))
    rates = np.exp(-2.3 + 0.6 * w[0] - 0.4 * w[1] + frailty - [[0], [0.5]])
    other = competing * np.exp(-2.6 + 0.5 * w[0] + [[0], [0.3]])
    lost = rng.geometric(expit(-2.8 + 0.5 * w[0] + 0.3 * a))
    more = {"clinic": clinic} if clustered else {}
    return followed(rng, w, a, rates, lost, 6, other, visits=1, **more)


def modest(count, size, n, rng):
    w = rng.normal(size=(count, n))
    frailty = w.sum(axis=0) / np.sqrt(count)
    a, rates = flip(rng, expit(0.8 * frailty)), 0.03 * np.exp(size * frailty) * np.ones((2, 1))
    return followed(rng, w, a, rates, np.ceil(rng.uniform(0, 25, n)), 8, visits=1)


def bent(rng, n=1500):
    w = rng.normal(size=(6, n))
    a = flip(rng, expit(np.abs(w[0]) - 0.8 + 0.5 * w[1]))
    rates = np.exp(-3 + 0.8 * np.abs(w[0]) + 0.4 * w[1] + 0.3 * w[2] - [[0], [0.4]])
    return followed(rng, w, a, rates, rng.exponential(12 * np.exp(-0.4 * w[1])), 4)


def dropouts(rng, n=800):
    """In a trial, the frail leave one arm sooner."""
    w, a = rng.normal(size=(8, n)), rng.permutation(np.arange(n) % 2)
    rates = np.exp(-2.5 + 0.9 * w[0] + 0.3 * w[1] - [[0], [0.3]])
    return followed(rng, w, a, rates, rng.exponential(10 * np.exp(-0.8 * a * w[0])), 5)


def plain_trial(rng, n=300):
    w, a = rng.normal(size=(12, n)), rng.permutation(np.arange(n) % 2)
    rates = np.exp(-2.6 + 0.3 * w[0] - [[0], [0.4]])
    return followed(rng, w, a, rates, rng.uniform(2, 10, n), 5, shape=1.3)


def registry(rng, n=2000):
    w = np.array([*rng.normal(size=(4, n)), rng.integers(10, size=n)])
    a = flip(rng, expit(0.5 * w[0] + 0.3 * w[1] + 0.15 * w[4] - 0.8))
    rates = np.exp(-2.6 + 0.6 * w[0] + 0.2 * w[1] - 0.04 * w[4] - [[0], [0.3]])
    other = np.exp(-3.2 + 0.7 * w[0])
    return followed(rng, w, a, rates, 11 - w[4] - rng.random(n), 3, other, shape=0.8)


def coded(rng, n=2500, p=80):
    w = flip(rng, np.random.default_rng(p).uniform(0.03, 0.25, (p, 1)) * np.ones(n))
    burden = 0.2 * (w[:50] - 0.14).sum(axis=0)
    a, rates = flip(rng, expit(1.5 * burden)), np.exp(-3.3 + burden - [[0], [0.3]])
    return followed(rng, w, a, rates, rng.exponential(15, n), 6)


def prescribers(rng, n=1000):
    w = rng.normal(size=(6, n))
    a = flip(rng, expit(0.5 * w[0] + 0.3 * w[1] + 2 * w[5]))
    rates = np.exp(-2.3 + 0.6 * w[0] + 0.4 * w[1] - 0.3 * w[2] - [[0], [0.4]])
    return followed(rng, w, a, rates, rng.exponential(15 * np.exp(0.5 * w[4])), 5, shape=1.2)


def case(name, draw, Y, horizon, marks="", **options):
    return Case(name, draw, None, marks, {"times": horizon, "cause": 1} | options, Y)


CASES = [
    *(
        of_study(each, "plain instrument", each.correct, times=2)
        for each in map(studies.stitelman, (10, 15))
    ),
    case("a stated hazard", partial(cohort, False, False), RIGHT, 6, "plain"),
    case("the hazard wrong", partial(cohort, False, False), WRONG, 6, "plain"),
    case("competing events, the hazard wrong", partial(cohort, True, False), WRONG, 6, "plain"),
    case("50 clusters", partial(cohort, False, True), RIGHT, 6, "plain", id="clinic"),
    case("a learned hazard", partial(cohort, False, False), LEARNED, 6, "plain"),
    case(
        "12 modest confounders, unstated",
        partial(modest, 12, 0.5, 600),
        f"{LEARNED} ~ A",
        8,
        "plain",
    ),
    case("12 modest confounders, learned", partial(modest, 12, 0.5, 600), LEARNED, 8, "plain"),
    case("a bent hazard", bent, LEARNED, 4),
    case("a trial with frail dropouts", dropouts, LEARNED, 5, "aside plain"),
    case("a small trial of survival", plain_trial, LEARNED, 5, "aside trial"),
    case("a registry that closes", registry, LEARNED, 3, "aside plain"),
    case("80 codes, unstated", coded, f"{LEARNED} ~ A", 6, "aside plain"),
    case("prescribers' habits", prescribers, LEARNED, 5, "aside plain instrument"),
]
