"""Designs whose confounding is in the table, but not where a simple model looks for it.

Their overlap is good. Each comes at its usual size and at ten times that, where a bias that does
not shrink would show.
"""

from functools import partial

import numpy as np
from scipy.special import expit

import ctmle
from arena.case import Case, flip, frame
from arena.doses import DoseCase
from arena.periods import Course, course
from arena.times import LEARNED, followed

# A cut-off on a sum


def diagnoses(rng, n):
    """Four or more of fifteen."""
    w = np.vstack([rng.normal(size=(2, n)), flip(rng, np.full((15, n), 0.22))])
    is_ill = w[2:].sum(axis=0) >= 4
    a = flip(rng, expit(-1 + 2 * is_ill + 0.2 * w[0]))
    return frame(w, A=a, Y=0.5 * a + 1.5 * is_ill + 0.3 * (w[0] + w[1]) + rng.normal(size=n))


def high_sum(rng, n):
    w = rng.normal(size=(10, n))
    is_high = w[:6].sum(axis=0) > 1
    a = flip(rng, expit(-1 + 2 * is_high))
    return frame(w, A=a, Y=0.5 * a + 1.5 * is_high + 0.3 * w[6] + rng.normal(size=n))


def stroke_score(rng, n):
    """Items of one or two points, a guideline that treats from three, and a 0/1 outcome."""
    items, w = flip(rng, np.linspace(0.1, 0.45, 9)[:, None] * np.ones(n)), rng.normal(size=(4, n))
    is_high = np.array([2, 1, 1, 2, 1, 1, 1, 1, 1]) @ items >= 3
    a = flip(rng, expit(-1.1 + 1.9 * is_high - 0.3 * w[1]))
    risks = expit(-2.2 + 1.6 * is_high + 0.4 * w[0] - np.c_[[0, 0.4]])
    y = flip(rng, np.choose(a, risks))
    return frame(np.vstack([items, w]), A=a, Y=y, effect=risks[1] - risks[0])


def questionnaire(rng, n):
    """Nine related answers from 0 to 3, whose total is mild, moderate or severe."""
    w = rng.binomial(3, expit(0.6 * rng.normal(size=n) - 0.7), (9, n))
    grade, age = np.digitize(w.sum(axis=0), [10, 15]), rng.normal(size=n)
    a = flip(rng, expit(-1 + 1.2 * grade + 0.3 * age))
    return frame(w, age=age, A=a, Y=grade + 0.4 * age - 0.4 * a + rng.standard_t(8, n))


def frailty_index(rng, n):
    """Fourteen deficits that come with age: fit, pre-frail from two, and frail from five."""
    age = rng.normal(size=n)
    w = flip(rng, expit(np.linspace(-2.2, -0.8, 14)[:, None] + 0.4 * age))
    stage = np.digitize(w.sum(axis=0), [2, 5])
    a = flip(rng, expit(np.array([0.8, 0, -1.2])[stage] - 0.2 * age))
    y = 0.3 * a - np.array([0, 0.6, 1.8])[stage] - 0.3 * age + rng.normal(size=n)
    return frame(w, age=age, A=a, Y=y)


def triage(rng, n):
    """Five vital signs in a weighted sum, an alarm above a cut-off, and a 0/1 outcome."""
    w = np.vstack([rng.normal(size=(7, n)), flip(rng, np.full((1, n), 0.5))])
    is_alarm = np.array([1, 1, -0.7, 0.7, 0.5]) @ w[:5] > 1.2
    a = flip(rng, expit(-0.9 + 1.8 * is_alarm + 0.3 * w[7]))
    risks = expit(-1.7 + 1.7 * is_alarm + 0.5 * w[5] - np.c_[[0, 0.3]])
    return frame(w, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


# Few rows, or many columns. Least squares is right.


def modest(count, rng, n):
    w = rng.normal(size=(count, n))
    score = w.sum(axis=0) / np.sqrt(count)
    return frame(w, A=flip(rng, expit(score)), Y=score + rng.normal(size=n))


def case_series(rng, n):
    w = np.vstack([rng.uniform(-1.7, 1.7, (4, n)), flip(rng, np.full((3, n), 0.4))])
    a = flip(rng, expit(np.array([0.5, -0.4, 0.3, 0, 0.6, 0.5, 0]) @ w - 0.4))
    y = np.array([0.6, -0.3, 0.3, 0.4, 0.5, 0.6, -0.4]) @ w + 0.7 * a + rng.standard_t(8, n)
    return frame(w, A=a, Y=y)


def blood_tests(rng, n):
    """Sixteen, which share two causes."""
    w = 0.5 * rng.normal(size=(2, n)).repeat(8, axis=0) + 0.85 * rng.normal(size=(16, n))
    sizes = np.tile([0.3, 0.2, -0.15, 0.1], 4)
    a = flip(rng, expit(0.8 * sizes @ w - 0.3))
    return frame(w, A=a, Y=np.roll(sizes, 4) @ w + 0.2 * w[3] + 0.5 * a + rng.normal(size=n))


def slow_decay(rng, n, p=200):
    """Neighbours correlate by 0.5, and the effects fall as 1/j."""
    w = rng.normal(size=(p, n))
    for j in range(1, p):
        w[j] = 0.5 * w[j - 1] + np.sqrt(0.75) * w[j]
    slopes, places = 1 / np.arange(1, p + 1), np.arange(p)
    index = slopes @ w / np.sqrt(slopes @ 0.5 ** np.abs(places[:, None] - places) @ slopes)
    a = flip(rng, expit(index))
    return frame(w, A=a, Y=0.5 * a + index + rng.normal(size=n))


def proteins(rng, n, p=150):
    """In fifteen pathways, with effects of either sign that fall as 1/√j."""
    w = 0.6 * np.tile(rng.normal(size=(15, n)), (p // 15, 1)) + 0.8 * rng.normal(size=(p, n))
    slopes = np.random.default_rng(p).choice([1, 1, -1], p) / np.sqrt(np.arange(1, p + 1))
    index = slopes @ w / 3
    a = flip(rng, expit(0.8 * index - 0.4))
    return frame(w, A=a, Y=0.5 * a + index + 0.5 * w[-1] + rng.normal(size=n))


# Censoring


def frail_dropouts(rng, n):
    """A trial. The frail drop out if treated, and the others if not."""
    w, a = rng.normal(size=(6, n)), flip(rng, np.full(n, 0.5))
    is_frail = w.sum(axis=0) > 1
    rates = 0.1 * np.exp(2 * is_frail - np.c_[[0, 0.4]])
    return followed(rng, w, a, rates, rng.exponential(1 / np.where(is_frail == a, 0.5, 0.04)), 3)


def side_effects(rng, n):
    """The treated leave if they are very light or very heavy, and those have more events."""
    w = rng.normal(size=(5, n))
    a, is_extreme = flip(rng, expit(0.4 * w[1] - 0.3 * w[2])), np.abs(w[0]) > 1
    rates = 0.05 * np.exp(1.4 * is_extreme + 0.4 * w[1] - np.c_[[0, 0.3]])
    lost = rng.exponential(1 / (0.04 + 0.3 * a * is_extreme))
    return followed(rng, w, a, rates, lost, 4, shape=1.2)


def care_homes(rng, n):
    """Those with three of ten ailments move away, unless they are treated."""
    w = np.vstack([flip(rng, np.full((10, n), 0.2)), rng.normal(size=(2, n))])
    a, is_ill = flip(rng, expit(0.4 * w[10])), w[:10].sum(axis=0) >= 3
    rates = 0.06 * np.exp(1.5 * is_ill + 0.3 * w[10] - np.c_[[0, 0.3]])
    lost = rng.exponential(1 / (0.05 + 0.3 * (1 - a) * is_ill))
    return followed(rng, w, a, rates, lost, 4)


def _daily_rates(w):
    return 0.15 * np.exp(0.6 * w[0] + 0.3 * w[1] - np.c_[[0, 0.4]])


def any_day(rng, n=2000):
    """The frail and the treated leave sooner, and the study closes in its second period."""
    w = rng.normal(size=(3, n))
    a = flip(rng, expit(0.5 * w[0] - 0.3 * w[2]))
    lost = rng.exponential(8 / np.exp(0.6 * w[0] - 0.3 * w[1] + 0.6 * a))
    rows = followed(rng, w, a, _daily_rates(w), np.minimum(lost, rng.uniform(3, 6, n)), 4)
    records = rows.drop(columns="effect").assign(subject=range(n), day=0)
    roles = {"subject": "subject", "time": "day", "end": "time", "status": "status"}
    return ctmle.person_periods(records, **roles, every=2, verbose=False)


def _risks_on_any_day():
    rates = _daily_rates(np.random.default_rng(0).normal(size=(2, 2_000_000)))
    return -np.expm1(-4 * rates).mean(axis=1, keepdims=True)


# Older history


def remembered(feature, rng, n, treat):
    """The treatment and a final outcome follow a ``feature`` of the marker's values so far."""
    w, markers, a, total = rng.normal(size=n), [], np.zeros(n), 0
    for period in range(5):
        markers.append((0.5 * markers[-1] if period else 0) - 0.2 * a + rng.normal(size=n))
        row, past = {"W": w, "L": markers[-1]}, feature(np.array(markers))
        row["A"] = a = treat(row, -1.5 + 3 * a + past + 0.2 * w)
        total = total + a
        mean = past + 0.3 * w - 0.1 * total
        yield row | ({"_mean": mean, "Y": mean + rng.normal(size=n)} if period == 4 else {})


def _at_entry(markers):
    return 0.8 * markers[0]


def _ever_high(markers):
    return 1.2 * (markers.max(axis=0) > 1) - 0.6


def nadir(rng, n, treat):
    """The lowest cell count so far decides the treatment and an event."""
    count, lowest, a, age = np.zeros(n), np.full(n, np.inf), np.zeros(n), rng.normal(size=n)
    for _ in range(6):
        count = 0.3 * count + 0.3 * a + rng.normal(size=n)
        row, lowest = {"age": age, "count": count}, np.minimum(lowest, count)
        row["A"] = a = treat(row, -2.3 + 3.6 * a - 0.7 * lowest)
        event = expit(-3.4 - 0.8 * lowest + 0.3 * age - 0.4 * a)
        yield row | {"_event": event, "_after": np.full(n, 0.02)}


def slow_results(rng, n, treat):
    """A test's result takes two visits to come, and its disease as long to tell."""
    tests, a, sex = [np.zeros(n)] * 2, np.zeros(n), flip(rng, np.full(n, 0.5))
    for _ in range(5):
        tests.append(0.2 * tests[-1] - 0.2 * a + rng.normal(size=n))
        row = {"sex": sex, "test": tests[-1], "pulse": rng.normal(size=n)}
        row["A"] = a = treat(row, -1.5 + 3 * a + 0.8 * tests[-3] + 0.2 * row["pulse"])
        yield row | {"_event": expit(-2.4 + 0.9 * tests[-3] + 0.3 * sex - 0.3 * a)}


# Doses


def lognormal(rng, n):
    w = rng.normal(size=(2, n))
    a = np.exp(1.5 * (0.5 * w[0] + 0.866 * rng.normal(size=n)))
    return w, a, lambda a: 2 * np.log(a) + 2 * w[0] + w[1]


def capped(rng, n):
    """A fifth have the highest dose, where the curve jumps."""
    w = rng.normal(size=(2, n))
    a = np.minimum(100, 85 + 5 * w[0] + 17 * rng.normal(size=n))
    return w, a, lambda a: 1.5 * (a == 100) + a / 50 + w[0]


def standard_dose(rng, n):
    """A third get the standard dose of 20, and fare better than their neighbours."""
    w = rng.normal(size=(3, n))
    a = np.round(20 + 2 * w[0] + 6 * rng.normal(size=n), 3)
    a[rng.random(n) < expit(-0.7 + 0.5 * w[1])] = 20
    return w, a, lambda a: (a == 20) + a / 10 + w[0] + 0.5 * w[1]


def spread(rng, n):
    """W0 sets how widely the doses vary."""
    w = np.array([flip(rng, np.full(n, 0.4)), rng.normal(size=n)])
    a = 0.3 * w[1] + np.where(w[0], 1.5, 0.7) * rng.normal(size=n)
    return w, a, lambda a: 1.5 * w[0] + 0 * a


def working_week(rng, n):
    """Many work just 40 hours, and the outcome is 0/1."""
    w = np.vstack([rng.normal(size=(3, n)), flip(rng, np.full((1, n), 0.5))])
    a = rng.gamma(12, 3.2 * np.exp(0.07 * w[0] + 0.08 * w[3] - 0.04))
    a[rng.random(n) < expit(-0.9 + 0.4 * w[1])] = 40
    return w, a, lambda a: expit(-2 + 0.03 * a - 0.5 * (a == 40) + 0.5 * w[0] + 0.4 * w[1])


def radiation(rng, n):
    """Doses with a long tail, and a response in their square root."""
    w = rng.normal(size=(4, n))
    a = rng.weibull(0.7, n) * np.exp(0.35 * w[0] - 0.25 * w[1])
    return w, a, lambda a: 1.2 * np.sqrt(a) + 0.8 * w[0] + 0.5 * w[1] + 0.3 * w[2]


def erratic(rng, n):
    """The older a patient, the more the doses scatter."""
    w = np.vstack([rng.uniform(-1.7, 1.7, n), rng.normal(size=(2, n))])
    a = 10 + 0.4 * w[1] + np.exp(0.25 * w[0]) * rng.logistic(size=n)
    return w, a, lambda a: 0.15 * a + w[0] + 0.5 * w[1]


def _sizes(make, name, n):
    return [make(name, n), make(f"{name}, ten times", 10 * n)]


def _once(name, draw, n, truth, marks=""):
    return _sizes(lambda name, n: Case(name, partial(draw, n=n), truth, f"blind {marks}"), name, n)


def _small(name, draw, n, truth, marks=""):
    return Case(f"{name}, {n} rows", partial(draw, n=n), truth, f"blind small {marks}")


def _timed(name, draw, n, horizon, marks=""):
    def make(name, n):
        return Case(name, partial(draw, n=n), None, f"blind {marks}", {"times": horizon}, LEARNED)

    return _sizes(make, name, n)


def _changing(name, design, n, marks=""):
    return _sizes(lambda name, n: course(name, design, n, "Y", f"blind {marks}"), name, n)


def _dosed(name, draw, noise=1, marks="", Y="Y", **more):
    def make(name, n):
        return DoseCase(name, draw, noise, f"blind {marks}", None, Y, n, **more)

    return _sizes(make, name, 1500)


ONCE = [
    *_once("four of fifteen diagnoses", diagnoses, 2000, 0.5),
    *_once("a high sum of six", high_sum, 2000, 0.5),
    *_once("a stroke score", stroke_score, 2000, None),
    *_once("a questionnaire's grade", questionnaire, 2000, -0.4),
    *_once("a frailty index", frailty_index, 2000, 0.3, "aside"),
    *_once("a triage alarm", triage, 2000, None, "aside"),
    *_once("200 slowly fading confounders", slow_decay, 500, 0.5),
    *_once("150 proteins", proteins, 400, 0.5, "aside"),
    *_timed("dropout by frailty and arm", frail_dropouts, 2000, 3),
    *_timed("dropout for side effects", side_effects, 2000, 4, "aside"),
    *_timed("moves to care homes", care_homes, 2000, 4, "aside"),
]
SMALL = [
    *(_small("12 modest confounders", partial(modest, 12), n, 0) for n in (80, 200)),
    _small("5 modest confounders", partial(modest, 5), 60, 0),
    *(_small("a case series", case_series, n, 0.7, "aside") for n in (60, 120)),
    *(_small("16 blood tests", blood_tests, n, 0.5, "aside") for n in (100, 200)),
]
_BY_PERIOD = {"A": "A ~ .", "subject": "subject", "period": "period", "times": 2}
CHANGING = [
    *(
        Course(f"censoring on any day, {how}", any_day, _risks_on_any_day, Y, "blind", _BY_PERIOD)
        for how, Y in (("stated", "status ~ ."), ("learned", "status"))
    ),
    *_changing("a marker at entry", partial(remembered, _at_entry), 2000),
    *_changing("a marker that was ever high", partial(remembered, _ever_high), 2000),
    *_changing("the lowest count so far", nadir, 2000, "aside"),
    *_changing("a result that takes two visits", slow_results, 2000, "aside"),
]
CURVES = [
    *_dosed("a lognormal dose, stated", lognormal, Y="Y ~ log(A) + W0 + W1"),
    *_dosed("a lognormal dose", lognormal),
    *_dosed("a heap at the top", capped, doses=(60, 70, 80, 90, 95, 98, 100)),
    *_dosed("a heap in the middle", standard_dose, doses=(11, 15, 19, 20, 21, 25, 29)),
    *_dosed("a spread that Q lacks", spread, Y="Y ~ ns(A, 4)", doses=(0, -1.5, -0.75, 0.75, 1.5)),
    *_dosed("a week of 40 hours", working_week, None, "aside", doses=(25, 32, 39, 40, 41, 48, 55)),
    *_dosed("radiation, stated", radiation, 1, "aside", "Y ~ sqrt(A) + W0 + W1 + W2"),
    *_dosed("radiation", radiation, 1, "aside"),
    *_dosed("a scatter that Q lacks", erratic, 1, "aside", "Y ~ A + W1", doses=(10, 8, 9, 11, 12)),
]
