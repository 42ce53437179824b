"""Designs over time whose regimes read the treatment's own value, and sequential trials.

They are generators as in periods.py, but draw the treatment themselves: ``treat(row, natural)``
gives it back, or what a regime makes of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from arena.case import flip
from arena.periods import table


class Rule(NamedTuple):
    """As ctmleLong is ``given`` it, and as a function of the natural treatment, the last one, the
    period since entry and the row."""

    given: object
    function: Callable


NATURAL, NEVER = Rule("~ A", lambda a, *_: a), Rule(0, lambda a, *_: 0 * a)
ALWAYS = Rule(1, lambda a, *_: 0 * a + 1)


def intention(first, periods):
    return Rule([first] + [None] * (periods - 1), lambda a, _, t, __: a if t > 1 else 0 * a + first)


def grace(periods):
    text = f"~ A == 1 | lag(A) == 1 | period >= {periods}"
    return Rule(text, lambda a, last, t, _: np.maximum(np.maximum(a, last), t >= periods))


def _entered(design, rule, start, eligible, n):
    """How many enter at the period ``start``, and the sums of their outcomes from then on."""
    period, last, ever, here, alive, sums = 0, np.zeros(n), np.zeros(n), np.ones(n), 1, [0]

    def treat(row, natural):
        nonlocal last, ever, here
        if period == start and eligible:
            here = here * eligible(row, ever)
        last = natural if period < start else rule.function(natural, last, period - start + 1, row)
        ever = ever + last
        return last

    for row in design(np.random.default_rng(start), n, treat):
        stays = (1 - row.get("_event", 0)) * (1 - row.get("_rival", 0))
        if period < start:
            here = here * stays * (1 - row.get("_during", 0)) * (1 - row.get("_after", 0))
        elif "_event" in row:
            sums.append(sums[-1] + here @ (alive * row["_event"]))
            alive = alive * stays
        else:
            sums.append(here @ row.get("_mean", np.full(n, np.nan)))
        period += 1
    return here.sum(), np.array(sums[1:])


@dataclass(frozen=True)
class Protocol:
    """As ``Course``. Sequential trials last ``length`` periods, for those ``eligible``: a formula,
    and a function of the row and the number of earlier treatments."""

    name: str
    design: Callable
    n: int
    rules: tuple[Rule, ...]
    marks: str = ""
    Y: str = "Y"
    eligible: tuple[str, Callable] | None = None
    length: int | None = None
    more: dict = field(default_factory=dict)

    def data(self, seed):
        return table(self.design, self.n, np.random.default_rng(seed), lambda _, natural: natural)

    @property
    def options(self):
        regimes = {f"regime {k}": each.given for k, each in enumerate(self.rules)}
        own = {"A": "A ~ .", "subject": "subject", "period": "period", "regimes": regimes}
        if self.eligible:
            own |= {"eligible": self.eligible[0], "times": [self.length // 2, self.length]}
        return own | self.more

    def true_value(self):
        """(regime, time)."""
        periods, found = self.data(0).period.max(), []
        for rule in self.rules:
            of = partial(_entered, self.design, rule, eligible=self.eligible and self.eligible[1])
            starts = range(periods - self.length + 1) if self.eligible else [0]
            counts, sums = zip(*(of(k, n=1_500_000 // len(starts)) for k in starts), strict=True)
            found.append(sum(each[: self.length] for each in sums) / sum(counts))
        return np.array(found)[:, [self.length // 2 - 1, -1] if self.eligible else slice(None)]


def titration(direct, rng, n, treat):
    """A marker raises the dose, and the dose lowers it. The supply Z moves the dose a lot."""
    w, level, a, total = rng.normal(size=n), np.zeros(n), np.full(n, 5.0), 0
    for period in range(3):
        level = 0.6 * level + 0.3 * w - 0.2 * (a - 5) + 0.8 * rng.normal(size=n)
        row = {"W": w, "L": level, "Z": rng.normal(size=n)}
        natural = 3 + 0.4 * a + 0.5 * level + 1.2 * row["Z"] + 0.8 * rng.normal(size=n)
        row["A"] = a = treat(row, natural)
        total = total + 0.5 * level - 0.2 * a + direct * row["Z"]
        last = {"_mean": w + total, "Y": w + total + rng.normal(size=n)}
        yield row | {"_after": expit(-3.2 + 0.4 * level)} | (last if period == 2 else {})


def smoking(rng, n, treat):
    """Counts of cigarettes, with many zeros. A cough makes people cut down."""
    age, cough, a = rng.normal(size=n), np.zeros(n), np.full(n, 8.0)
    for _ in range(4):
        cough = flip(rng, expit(-1.8 + 0.07 * a + 1.5 * cough + 0.3 * age))
        row = {"age": age, "cough": cough}
        smokes = flip(rng, expit(-0.3 + 1.8 * (a > 0) - 0.8 * cough))
        row["A"] = a = treat(row, smokes * (1.0 + rng.poisson(rng.gamma(4, 2 + 0.1 * a))))
        yield row | {"_event": expit(-3.3 + 0.04 * a + 0.9 * cough + 0.4 * age), "_after": 0.04}


def intensity(rng, n, treat):
    """None, a low dose or a high one."""
    w, level, a = rng.normal(size=n), rng.normal(size=n), np.ones(n)
    for _ in range(3):
        level = 0.7 * level - 0.25 * (a - 1) + 0.7 * rng.normal(size=n)
        row = {"W": w, "L": level}
        links = np.array([k * (0.5 * level + 0.2 * w) + 1.5 * (a == k) for k in range(3)])
        natural = (rng.random(n) > softmax(links, axis=0).cumsum(axis=0)[:2]).sum(axis=0)
        row["A"] = a = treat(row, natural)
        yield row | {"_event": expit(-2 + 0.7 * level + 0.3 * w - 0.3 * a), "_during": 0.03}


def sedation(rng, n, treat):
    """A skewed dose, whose harm grows with its logarithm."""
    w, agitation, a = rng.normal(size=(2, n)), rng.normal(size=n), np.full(n, 20.0)
    for _ in range(4):
        agitation = 0.6 * agitation - 0.3 * np.log(a / 20) + 0.8 * rng.normal(size=n)
        row = {"W1": w[0], "W2": w[1], "agitation": agitation}
        log = 0.4 * np.log(a / 20) + 0.25 * agitation + 0.15 * w[0] + 0.5 * rng.normal(size=n)
        row["A"] = a = treat(row, 20 * np.exp(log))
        link = -2.6 + 0.7 * np.log(a / 20) + 0.4 * np.abs(agitation) + 0.4 * w[1]
        yield row | {"_event": expit(link), "_after": expit(-3 - 0.3 * agitation)}


def initiation(rng, n, treat, periods=8, start=-2.0, effect=-0.4, stays=2.0, rate=-3.2):
    """The marker L prompts a start and raises the risk, and the treatment lowers it."""
    w, level, a = rng.normal(size=n), rng.normal(size=n), np.zeros(n)
    for period in range(periods):
        level = 0.7 * level + 0.2 * w + 0.7 * effect * a + 0.7 * rng.normal(size=n)
        row = {"W": w, "L": level}
        link = np.where(a == 1, stays, start + 0.03 * period) + 0.6 * level + 0.2 * w
        row["A"] = a = treat(row, flip(rng, expit(link)))
        hazard = expit(rate + 0.6 * level + 0.3 * w + effect * a + 0.03 * period)
        yield row | {"_event": hazard, "_after": expit(-3.5 + 0.4 * level)}


def transplant(rng, n, treat):
    """It does nothing, but only those who live long enough get it: immortal time."""
    hidden, fit, a = rng.normal(size=n), np.ones(n), np.zeros(n)
    for _ in range(6):
        fit = flip(rng, expit(0.5 + 1.2 * fit - hidden))
        row = {"fit": fit, "sex": np.arange(n) % 2}
        row["A"] = a = treat(row, np.maximum(a, flip(rng, expit(-2.2 + 1.2 * fit))))
        yield row | {"_event": expit(-2.3 + 0.8 * hidden), "_during": 0.02}


def screening(rng, n, treat):
    """Fourteen years of invitations, with competing deaths and an effect that varies."""
    age, careful, a, ever = rng.normal(size=n), flip(rng, np.full(n, 0.4)), np.zeros(n), 0
    for year in range(14):
        symptom = flip(rng, expit(-2 + 0.4 * age))
        row = {"age": age + 0.1 * year, "careful": careful, "symptom": symptom}
        row["A"] = a = treat(row, flip(rng, expit(-3.2 + careful + 1.3 * symptom + 2.5 * a)))
        ever = np.maximum(ever, a)
        link = -4 + 0.5 * row["age"] - 0.5 * careful + symptom - ever * (0.3 + 0.3 * symptom)
        yield row | {"_event": expit(link), "_rival": expit(-4.5 + age), "_after": 0.03}


def _by(text, function):
    return NATURAL, Rule(f"~ {text}", lambda a, *_: function(a))


UNTREATED = "~ cumsum(lag(A)) == 0", lambda _, ever: ever == 0
HIGH = "~ cumsum(lag(A)) == 0 & L > 0", lambda row, ever: (ever == 0) & (row["L"] > 0)
LESS, CURVES = _by("A - 0.5", lambda a: a - 0.5), {"times": "all"}
FEWER = _by("pmax(A - 3, 0)", lambda a: np.maximum(a - 3, 0))
STATIC, ITT = (NEVER, ALWAYS), (intention(0, 4), intention(1, 4))
LONG, SHORT = partial(initiation, periods=16), partial(initiation, periods=4, start=-1)
RARE = partial(initiation, start=-4.3, stays=3)
DOSES = [
    *(
        Protocol(f"titration: {k:g}", partial(titration, k), 1000, LESS, "instrument")
        for k in (0, 0.06, 0.12)
    ),
    Protocol("titration, Q wrong", partial(titration, 0), 1000, LESS, Y="Y ~ A + W"),
    Protocol("three fewer a day, for years", smoking, 1500, FEWER),
    Protocol("a high dose or none", intensity, 1500, (NEVER, Rule(2, lambda a, *_: 0 * a + 2))),
    Protocol("a fifth less sedation", sedation, 1500, _by("0.8 * A", lambda a: 0.8 * a), "aside"),
    Protocol(
        "one step down", intensity, 1500, _by("pmax(A - 1, 0)", lambda a: (a - 1).clip(0)), "aside"
    ),
]
TRIALS = [
    Protocol("never, against the natural course", SHORT, 1500, (NATURAL, NEVER), more=CURVES),
    Protocol("an intention to treat", SHORT, 1500, ITT, Y="Y ~ .", more=CURVES),
    Protocol("a grace period", SHORT, 1500, (NEVER, grace(3)), Y="Y ~ .", more=CURVES),
    Protocol("a grace period, Q wrong", SHORT, 1500, (NEVER, grace(3)), Y="Y ~ A + lag(A) + W"),
    Protocol("five trials", initiation, 1500, STATIC, "", "Y", HIGH, 4),
    Protocol("five trials, Q wrong", initiation, 1500, STATIC, "", "Y ~ A + W", UNTREATED, 4),
    Protocol("thirteen trials of few people", LONG, 400, ITT, "", "Y ~ .", UNTREATED, 4),
    Protocol("a rare start", RARE, 2500, STATIC, "", "Y ~ .", UNTREATED, 4),
    Protocol("immortal time, a grace period", transplant, 1000, (NEVER, grace(3)), "aside"),
    Protocol("immortal time, in trials", transplant, 1000, STATIC, "aside", "Y ~ .", UNTREATED, 4),
    Protocol("a rare start, learned", RARE, 2500, (NEVER, grace(2)), "aside", "Y", HIGH, 4),
    Protocol(
        "eleven years of screening",
        screening,
        1200,
        ITT,
        "aside",
        "Y ~ .",
        UNTREATED,
        4,
        {"cause": 1},
    ),
]
