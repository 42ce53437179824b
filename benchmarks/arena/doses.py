"""Designs with a dose or several arms, given once.

``draw(rng, n)`` gives the covariates, the treatment, and the outcome's mean as a function of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, softmax

from arena.case import flip, frame


@dataclass(frozen=True)
class DoseCase:
    """A 0/1 outcome has no ``noise``. A shift has its ``rule``, and the same as a function.

    A curve is read at its ``doses``, or by default over the middle 90%.
    """

    name: str
    draw: Callable
    noise: float | None
    marks: str = ""
    rule: tuple[str, Callable] | None = None
    Y: str = "Y"
    n: int = 1000
    doses: tuple = ()

    def data(self, seed):
        rng = np.random.default_rng(seed)
        w, a, mean = self.draw(rng, self.n)
        y = (
            flip(rng, mean(a))
            if self.noise is None
            else mean(a) + self.noise * rng.normal(size=self.n)
        )
        return frame(w, A=a, Y=y)

    @cached_property
    def _population(self):
        return self.draw(np.random.default_rng(0), 400_000)[1:]

    def true_means(self, doses=None):
        """At some doses or levels; or as observed, and under the rule."""
        a, mean = self._population
        given = (a, self.rule[1](a)) if doses is None else (np.full(len(a), k) for k in doses)
        return np.array([mean(each).mean() for each in given])

    @property
    def options(self):
        if self.rule:
            return {"regimes": {"as observed": "~ A", "shifted": self.rule[0]}}
        return {} if self.at.dtype.kind == "U" else {"at": self.at}

    def true_value(self):
        return self.true_means(None if self.rule else self.at)

    @cached_property
    def at(self):
        if self.doses:
            return np.array(self.doses)
        a = self._population[0]
        if a.dtype.kind == "U":
            return np.unique(a)
        low, high = np.quantile(a, [0.05, 0.95], method="nearest")
        points = np.linspace(low, high, 9)
        return np.unique(points.round() if (a == a.round()).all() else points)


def linear(rng, n):
    w = rng.normal(size=(4, n))
    a = 5 + 0.6 * w[0] + 0.4 * w[1] + rng.normal(size=n)
    return w, a, lambda a: 0.5 * a + w[0] + 0.5 * w[1] + 0.5 * w[2]


def bent(rng, n):
    w = rng.normal(size=(4, n))
    a = 0.6 * w[0] + 0.3 * (w[1] ** 2 - 1) + rng.normal(size=n)
    return w, a, lambda a: a - 0.25 * a**2 + 0.4 * a * w[0] + w[0] + 0.5 * w[1] ** 2 + np.sin(w[2])


def curved(rng, n):
    w, a, _ = linear(rng, n)
    return w, a, lambda a: 3 * a - 0.25 * a**2 + 0.4 * a * w[0] + np.sin(w[2]) + w[1]


def kennedy(is_distorted, rng, n):
    """Kennedy, Ma, McHugh and Small (2017), section 4. The distortion is Kang and Schafer's."""
    w = rng.normal(size=(4, n))
    share = expit(-0.8 + [0.1, 0.1, -0.1, 0.2] @ w)
    a = 20 * rng.beta(share, 1 - share)

    def mean(a):
        slope = 0.1 - 0.1 * w[0] + 0.1 * w[2] - 0.13**3 * a**2
        return expit(1 + [0.2, 0.2, 0.3, -0.1] @ w + a * slope)

    seen = [np.exp(w[0] / 2), w[1] / (1 + np.exp(w[0])) + 10, (w[0] * w[2] / 25 + 0.6) ** 3]
    return np.array([*seen, (w[1] + w[3] + 20) ** 2]) if is_distorted else w, a, mean


def supply(direct, rng, n):
    """W3 moves the dose far more than chance does."""
    w = rng.normal(size=(4, n))
    a = 10 + 0.4 * w[0] + 1.5 * w[3] + 0.7 * rng.normal(size=n)
    return w, a, lambda a: 0.4 * a + w[0] + 0.5 * w[1] + direct * w[3]


def cigarettes(rng, n):
    """A third smoke none, and most of the others report a round number."""
    w = np.vstack([rng.normal(size=(3, n)), flip(rng, np.full((1, n), 0.5))])
    amount = np.ceil(np.exp(2.6 + 0.25 * w[0] + 0.2 * w[3] + 0.5 * rng.normal(size=n)))
    amount = np.where(flip(rng, np.full(n, 0.7)), np.maximum(5 * np.round(amount / 5), 5), amount)
    a = amount * flip(rng, expit(0.8 + 0.6 * w[0] - 0.5 * w[1]))
    return w, a, lambda a: -0.3 * (a > 0) - 0.2 * np.sqrt(a) + 0.7 * w[0] + 0.5 * w[1] + 0.3 * w[3]


def pollutant(rng, n):
    w = rng.normal(size=(5, n))
    a = 1e-3 * np.exp(0.5 * w[0] - 0.3 * w[1] + 0.8 * rng.normal(size=n))
    return w, a, lambda a: 0.6 * np.log(1e3 * a) + 0.8 * w[0] + 0.5 * w[1] + 0.4 * w[2]


def _one_of(rng, links, names):
    chances = softmax(links, axis=0).cumsum(axis=0)
    return np.array(names)[(rng.random(links.shape[1]) > chances[:-1]).sum(axis=0)]


def three_drugs(rng, n):
    w = rng.normal(size=(5, n))
    a = _one_of(rng, np.array([0 * w[0], 0.6 * w[0] + w[4], 0.5 * w[1] - w[4]]), [*"abc"])
    return w, a, lambda a: expit(-1 + 0.7 * w[0] + 0.5 * w[1] + 0.4 * (a == "b") - 0.5 * (a == "c"))


def visits(rng, n):
    w = np.vstack([rng.uniform(-1.7, 1.7, (3, n)), flip(rng, np.full((2, n), 0.3))])
    a = rng.poisson(np.exp(1.5 + 0.2 * w[0] - 0.15 * w[1] + 0.3 * w[3])) * 1.0
    return w, a, lambda a: expit(0.3 - 0.18 * a + 0.6 * w[0] + 0.4 * w[2] + 0.5 * w[3])


def threshold(rng, n):
    """Harmless up to 6, among fifteen covariates."""
    w = rng.normal(size=(15, n))
    a = rng.gamma(5, np.exp(0.2 + 0.06 * w[:8].sum(axis=0)))
    return (
        w,
        a,
        lambda a: 0.25 * np.maximum(a - 6, 0) + 0.3 * w[:10].sum(axis=0) + 0.4 * w[0] * w[1],
    )


def saturating(rng, n):
    """Hill's curve, steep between 3 and 6."""
    w = np.vstack([rng.normal(size=(3, n)), flip(rng, np.full((2, n), 0.4))])
    a = 12 * rng.beta(2 * np.exp(0.2 * w[0] + 0.3 * w[3]), 3 * np.exp(0.15 * w[1]))
    return w, a, lambda a: (1.5 + 0.5 * w[4]) * a**4 / (4**4 + a**4) + 0.6 * w[0] - 0.4 * w[1]


def pharmacy(direct, rng, n):
    """Some pharmacies, and those farther off, dispense more."""
    w = np.vstack([rng.normal(size=(3, n)), rng.uniform(-1.7, 1.7, n), flip(rng, np.full(n, 0.5))])
    lever = w[3] + 1.4 * (w[4] - 0.5)
    a = 50 * np.exp(0.08 * w[0] + 0.25 * lever + 0.15 * rng.normal(size=n))
    return w, a, lambda a: 0.02 * a + 0.8 * w[0] + 0.5 * np.abs(w[1]) + direct * lever


def four_diets(rng, n):
    w = rng.normal(size=(6, n))
    links = np.array([0 * w[0], 0.5 * w[0], 0.5 * np.abs(w[1]) - 0.8, 0.4 * (w[2] - w[0]) - 0.5])
    a = _one_of(rng, links, [*"abcd"])
    return w, a, lambda a: w[0] + np.abs(w[1]) + 0.5 * w[2] + (a == "b") * (1 + w[0]) - (a == "d")


def _less(by, least=-np.inf):
    text = f"A - {by}" if least == -np.inf else f"pmax(A - {by}, {least})"
    return f"~ {text}", lambda a: np.maximum(a - by, least)


def _times(factor):
    return f"~ {factor} * A", lambda a: factor * a


def _at_most(most):
    return f"~ pmin(A, {most})", lambda a: np.minimum(a, most)


SHIFTS = [
    DoseCase("a straight line, less 0.5", linear, 1, "", _less(0.5)),
    DoseCase("a bent response, less 0.5", bent, 1, "", _less(0.5)),
    DoseCase("a bend that Q lacks, less 0.5", curved, 1, "", _less(0.5), "Y ~ A + W0"),
    DoseCase("five fewer cigarettes", cigarettes, 1, "", _less(5, 0)),
    DoseCase("at most 20 cigarettes", cigarettes, 1, "", _at_most(20)),
    DoseCase("a fifth less of a pollutant", pollutant, 1, "", _times(0.8)),
    *(
        DoseCase(f"a dose's supply: {k:g}", partial(supply, k), 1, "instrument", _less(0.7))
        for k in (0, 0.08, 0.16, 0.3)
    ),
    DoseCase("one visit fewer", visits, None, "aside", _less(1, 0)),
    DoseCase("a threshold, at most 8", threshold, 1, "aside", _at_most(8)),
    *(
        DoseCase(f"a pharmacy: {k:g}", partial(pharmacy, k), 1, "aside instrument", _times(0.85))
        for k in (0, 0.08, 0.16, 0.3)
    ),
]
CURVES = [
    DoseCase("Kennedy and others' curve", partial(kennedy, False), None),
    DoseCase("their curve, distorted", partial(kennedy, True), None),
    DoseCase("a straight curve", linear, 1),
    DoseCase("a bent curve", bent, 1),
    DoseCase("the curve of cigarettes", cigarettes, 1),
    DoseCase("a pollutant's curve", pollutant, 1),
    DoseCase("three drugs", three_drugs, None, "instrument"),
    DoseCase("the curve of visits", visits, None, "aside"),
    DoseCase("a threshold's curve", threshold, 1),
    DoseCase("a curve that saturates", saturating, 0.8, "aside"),
    DoseCase("a pharmacy's curve", partial(pharmacy, 0), 1, "aside instrument"),
    DoseCase("four diets", four_diets, 1, "aside"),
]
