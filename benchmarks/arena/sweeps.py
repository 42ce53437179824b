"""Designs that go by small steps from where a simple answer is right to where it is wrong.

In one kind, a covariate Z that drives the treatment gains an effect of its own. In the other, the
effect comes to vary while the overlap fails. A sweep is judged by its worst step.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from arena.case import Case, flip, frame
from arena.periods import course
from arena.times import LEARNED, followed


def habit(direct, rng, n=1000):
    z, w = flip(rng, np.full(n, 0.5)), rng.normal(size=(2, n))
    a = flip(rng, 0.1 + 0.8 * z)
    return frame(w, Z=z, A=a, Y=a + direct * z + w[0] + rng.normal(size=n))


def programme(step, rng, n=2500):
    """It takes low earners, and would cost high earners dearly."""
    w = rng.normal(size=(3, n))
    a, effect = (
        flip(rng, expit(-1 - 6 * step - (1 + 3 * step) * w[0] - 0.5 * w[1])),
        -6 - 4.5 * step * w[0],
    )
    return frame(w, A=a, Y=20 + 6 * w[0] + w[1] + w[2] + a * effect + 9 * rng.normal(size=n))


def distance(direct, rng, n=2000):
    """A 0/1 outcome, and a measured instrument among eight covariates."""
    w, z = rng.normal(size=(7, n)), rng.normal(size=n)
    a = flip(rng, expit(1.8 * z + 0.4 * w[0] - 0.3 * w[1]))
    risks = expit(-1 + 0.7 * w[0] + 0.5 * w[2] - 0.3 * w[3] + direct * z + np.c_[[0, 0.4]])
    return frame(w, Z=z, A=a, Y=flip(rng, np.choose(a, risks)), effect=risks[1] - risks[0])


def surgery(step, rng, n=1500):
    """The old and the frail are seldom operated on, and would gain the least."""
    w = np.vstack([rng.uniform(-1.7, 1.7, n), rng.gamma(4, 0.5, n) - 2, rng.normal(size=(3, n))])
    a = flip(rng, g := expit(-0.5 - (0.5 + 2 * step) * w[0] - (0.3 + step) * w[1]))
    means = (
        0.8 * w[0]
        + 0.5 * w[1]
        + 0.4 * w[2]
        + np.c_[[0, 1]] * (-1 + step * (0.5 * w[0] + 0.4 * w[1]))
    )
    y = np.choose(a, means) + rng.normal(size=n)
    return frame(w, A=a, Y=y, effect=means[1] - means[0], g=g)


def prescriber(direct, rng, n=1000):
    w, z = rng.normal(size=(2, n)), flip(rng, np.full(n, 0.5))
    a = flip(rng, expit(4.4 * (z - 0.5) + 0.3 * w[0]))
    rates = 0.08 * np.exp(0.6 * w[0] + direct * z - np.c_[[0, 0.4]])
    return followed(rng, w, a, rates, rng.exponential(25, n), 6, visits=1, Z=z)


def transplant(step, rng, n=1500):
    w = rng.normal(size=(3, n))
    a = flip(rng, expit(-0.5 - step - (0.5 + 2 * step) * w[0]))
    rates = 0.08 * np.exp(0.5 * w[0] + 0.3 * w[1] + np.c_[[0, 1]] * (-0.5 + 0.5 * step * w[0]))
    return followed(rng, w, a, rates, rng.exponential(25, n), 6, visits=1)


def formulary(direct, rng, n=1500):
    w, z = rng.normal(size=(4, n)), rng.normal(size=n)
    a = flip(rng, expit(1.8 * z + 0.4 * w[1]))
    rates = 0.02 * np.exp(0.5 * w[0] + 0.4 * w[1] + direct * z - np.c_[[0, 0.3]])
    return followed(rng, w, a, rates, rng.uniform(2, 12, n), 4, shape=1.5, Z=z)


def dialysis(step, rng, n=2000):
    w = np.vstack([rng.uniform(-1.7, 1.7, (2, n)), flip(rng, np.full((1, n), 0.3))])
    a = flip(rng, g := expit((0.4 + 2 * step) * w[0] + step * w[2] - 0.5))
    rates = 0.1 * np.exp(0.6 * w[0] + 0.3 * w[1] + np.c_[[0, 1]] * (-0.2 - 0.5 * step * w[0]))
    return followed(rng, w, a, rates, rng.exponential(15, n), 5, g=g)


def supply(direct, rng, n, treat):
    level, a = np.zeros((2, n))
    for period in range(3):
        level = 0.6 * level - 0.3 * a + 0.8 * rng.normal(size=n)
        row = {"L": level, "Z": rng.normal(size=n)}
        row["A"] = a = treat(row, 0.4 * level + 1.5 * row["Z"] + 1.5 * (2 * a - 1) * (period > 0))
        yield row | {"_event": expit(-2 + 0.6 * level + direct * row["Z"] - 0.4 * a)}


def rescue(step, rng, n, treat):
    level, a, total = np.zeros((3, n))
    for period in range(3):
        level = 0.6 * level - 0.2 * a + 0.8 * rng.normal(size=n)
        row = {"L": level}
        row["A"] = a = treat(row, (0.5 + 1.7 * step) * level + 1.5 * (2 * a - 1) * (period > 0))
        total = total + 0.4 * level - a * (0.3 + 0.4 * step * level)
        yield row | ({"_mean": total, "Y": total + rng.normal(size=n)} if period == 2 else {})


def coverage_rule(direct, rng, n, treat):
    """A lasting instrument, and a final score."""
    z, w, a, level = flip(rng, np.full(n, 0.5)), rng.normal(size=n), np.zeros(n), np.zeros(n)
    for period in range(4):
        level = 0.7 * level + 0.3 * w - 0.3 * a + 0.7 * rng.normal(size=n)
        row = {"W": w, "L": level, "Z": z}
        row["A"] = a = treat(row, 0.3 * level + 2.6 * (z - 0.5) + 2 * (2 * a - 1) * (period > 0))
        mean = level + 0.5 * w - 0.4 * a + direct * z
        last = {"_mean": mean, "Y": mean + rng.normal(size=n)} if period == 3 else {}
        yield row | last | {"_after": np.full(n, 0.03)}


def steroid(step, rng, n, treat):
    w, level, a = rng.uniform(-1.7, 1.7, n), np.zeros(n), np.zeros(n)
    for period in range(3):
        level = 0.5 * level + 0.9 * rng.normal(size=n)
        row = {"W": w, "L": level}
        link = 0.4 * level + (0.3 + 1.5 * step) * w + 2 * (2 * a - 1) * (period > 0)
        row["A"] = a = treat(row, link)
        yield row | {"_event": expit(-2 + 0.5 * level + 0.4 * w - a * (0.3 + 0.6 * step * w))}


def _sweep(name, make, design, steps, marks, **options):
    return [
        make(f"{name}: {step:g}", partial(design, step), f"sweep {marks}", **options)
        for step in steps
    ]


def _once(name, draw, marks, truth=None):
    return Case(name, draw, truth, marks)


def _timed(name, draw, marks, horizon, Y=LEARNED):
    return Case(name, draw, None, marks, {"times": horizon}, Y)


def _changing(name, draw, marks, Y="Y"):
    return course(name, draw, 1500, Y, marks)


VARIED = (0, 0.33, 0.67, 1)
CASES = [
    *_sweep("a doctor's habit", _once, habit, (0, 0.08, 0.16, 0.24, 0.4), "instrument", truth=1),
    *_sweep("a programme", _once, programme, VARIED, "varied", truth=-6),
    *_sweep(
        "the distance to care", _once, distance, (0, 0.05, 0.1, 0.15, 0.25), "aside instrument"
    ),
    *_sweep("surgery", _once, surgery, VARIED, "aside varied"),
    *_sweep(
        "a prescriber",
        _timed,
        prescriber,
        (0, 0.12, 0.24, 0.4),
        "instrument",
        horizon=6,
        Y=f"{LEARNED} ~ A + W0",
    ),
    *_sweep("a transplant", _timed, transplant, VARIED, "varied", horizon=6),
    *_sweep(
        "a formulary", _timed, formulary, (0, 0.05, 0.1, 0.15, 0.25), "aside instrument", horizon=4
    ),
    *_sweep("dialysis", _timed, dialysis, VARIED, "aside varied", horizon=5),
    *_sweep("a drug's supply", _changing, supply, (0, 0.04, 0.08, 0.16), "instrument"),
    *_sweep("rescue", _changing, rescue, VARIED, "varied"),
    *_sweep(
        "a rule of coverage",
        _changing,
        coverage_rule,
        (0, 0.06, 0.12, 0.18, 0.3),
        "aside instrument",
    ),
    *_sweep("a steroid", _changing, steroid, VARIED, "aside varied"),
]
POPULATIONS = [
    replace(
        case,
        name=f"{case.name}, {estimand}",
        marks="aside population",
        options=case.options | {"estimand": estimand},
    )
    for name, estimands in {"surgery: 1": ["ATO"], "dialysis: 1": ["ATO", "ATT", "ATC"]}.items()
    for case in CASES
    for estimand in estimands * (case.name == name)
]
"""Other populations' effects, where the overlap is worst."""
