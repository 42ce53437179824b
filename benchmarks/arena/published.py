"""Designs that others published, at one of their sizes."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

from arena.case import Case, flip, frame


def nie_wager(setup, rng, n=500):
    """Nie and Wager, Biometrika 2021, with six covariates and noise of sd 1."""
    x = rng.random((6, n)) if setup == "A" else rng.normal(size=(6, n))
    first, second = np.maximum(x[:3].sum(axis=0), 0), np.maximum(x[3] + x[4], 0)
    if setup == "A":
        wave = np.sin(np.pi * x[0] * x[1])
        g, effect = wave.clip(0.1, 0.9), (x[0] + x[1]) / 2
        base = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + 0.5 * x[4]
    elif setup == "B":
        g, effect = np.full(n, 0.5), x[0] + np.logaddexp(0, x[1])
        base = np.maximum(np.maximum(x[0] + x[1], x[2]), 0) + second
    elif setup == "C":
        g, effect, base = expit(-x[1] - x[2]), np.ones(n), 2 * np.logaddexp(0, x[:3].sum(axis=0))
    else:
        g = 1 / (1 + np.exp(-x[0]) + np.exp(-x[1]))
        effect, base = first - second, (first + second) / 2
    a = flip(rng, g)
    return frame(x, A=a, Y=base + (a - 0.5) * effect + rng.normal(size=n), effect=effect)


def hahn(is_bent, is_varied, rng, n=500):
    """Hahn, Murray and Carvalho, Bayesian Analysis 2020: the treatment follows the prognosis."""
    x, flag, level = rng.normal(size=(3, n)), rng.integers(2, size=n), rng.integers(3, size=n)
    base = np.array([2, -1, -4])[level] + (6 * np.abs(x[2] - 1) - 6 if is_bent else 1 + x[0] * x[2])
    a = flip(rng, 0.8 * ndtr(3 * base / base.std() - 0.5 * x[0]) + 0.05 + rng.random(n) / 10)
    effect = 1 + 2 * x[1] * flag if is_varied else 3
    y = base + a * effect + rng.normal(size=n)
    return frame(x, flag=flag, level=np.array(list("abc"))[level], A=a, Y=y)


def belloni(is_varied, n, p, rng):
    """After Belloni, Chernozhukov and Hansen, Review of Economic Studies 2014: coefficients that
    fall as 1/j², neighbours that correlate by 0.5, and an R² of 0.5 in both equations."""
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    slopes, places = 1 / np.arange(1, p + 1) ** 2, np.arange(p)
    index = slopes @ x / np.sqrt(slopes @ 0.5 ** np.abs(places[:, None] - places) @ slopes)
    a = flip(rng, expit(np.pi / np.sqrt(3) * index))
    return frame(x, A=a, Y=(a * index if is_varied else 0.5 * a + index) + rng.normal(size=n))


def wager_athey(rng, n=500):
    """Wager and Athey, JASA 2018, their first experiment, with ten covariates."""
    x = rng.random((10, n))
    a = flip(rng, (1 + stats.beta.pdf(x[0], 2, 4)) / 4)
    return frame(x, A=a, Y=2 * x[0] - 1 + rng.normal(size=n))


CASES = [
    Case("Nie and Wager A", partial(nie_wager, "A"), 0.5),
    Case("Nie and Wager C", partial(nie_wager, "C"), 1, "plain"),
    Case("Hahn, bent", partial(hahn, True, False), 3),
    Case("Belloni, constant effect", partial(belloni, False, 500, 200), 0.5),
    Case("Nie and Wager B", partial(nie_wager, "B"), None, "aside trial"),
    Case("Nie and Wager D", partial(nie_wager, "D"), None, "aside"),
    Case("Hahn, varied effect", partial(hahn, False, True), 1, "aside"),
    Case("Belloni, varied effect", partial(belloni, True, 200, 250), 0, "aside"),
    Case("Wager and Athey", wager_athey, 0, "aside plain"),
]
