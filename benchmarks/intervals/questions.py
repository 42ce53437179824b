"""The effects among the treated and the controls, and contrasts of arms and of subgroups.

Usage: python -m intervals.questions [--reps 500] [--n-boot 200] [--only NAME]
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import ctmle
from ctmle import studies
from intervals.simulation import options_parser, report

# The outcome formula and g's terms. A wrong model lacks the confounder W1.
MODELS = {
    "both right": ("Y ~ A * (W1 + W2 + S)", "W1 + W2 + S + Z"),
    "only Q right": ("Y ~ A * (W1 + W2 + S)", "W2 + S + Z"),
    "only g right": ("Y ~ A + W2", "W1 + W2 + S + Z"),
}


def effect(d):
    return 1 + 0.8 * d.W1 + d.S


def cohort(rng, n, instrument=0.0, third_arm=False):
    """Arm 1 against the rest is logistic, and with a third arm so is arm 2."""
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["W1", "W2", "Z"])
    d["S"] = rng.integers(2, size=n)
    if third_arm:  # With W1 at two levels, each arm against the rest has a logistic model.
        d["W1"] = np.sign(d.W1)
        chances = softmax(np.outer(d.W1, [0, 0.5, -0.4]), axis=1)
        d["A"] = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    else:
        log_odds = -0.4 + 0.5 * d.W1 - 0.4 * d.W2 + 0.3 * d.S + instrument * d.Z
        d["A"] = (rng.random(n) < expit(log_odds)).astype(int)
    gain = (d.A == 1) * effect(d) + (d.A == 2) * (0.5 - 0.5 * d.W2)
    return d.assign(Y=d.W1 + 0.5 * d.W2 + gain + rng.normal(size=n))


def among(arm, instrument=0.0):
    everyone = cohort(np.random.default_rng(0), 4_000_000, instrument)
    return float(effect(everyone)[arm == everyone.A].mean())


def fit(models, data, seed, estimator=ctmle.ctmleSL, **options):
    return estimator(models[0], f"A ~ {models[1]}", data=data, seed=seed, **options)


def arms(*given):
    return ctmle.contrast(*(fit(*given, estimand="EY1", treated=arm) for arm in (1, 2)))


def subgroups(*given, **options):
    return ctmle.contrast(*(fit(*given, subset=f"~ S == {level}", **options) for level in (1, 0)))


def main():
    parser = options_parser(__doc__, reps=500)
    parser.add_argument("--only", default="", help="the start of a question's name")
    options = parser.parse_args()
    questions = (
        ("ATT", among(1), cohort, partial(fit, estimand="ATT")),
        ("ATC", among(0), cohort, partial(fit, estimand="ATC")),
        ("arm 1 less arm 2, of three", 1.0, partial(cohort, third_arm=True), arms),
        ("subgroups: S = 1 less S = 0", 1.0, cohort, subgroups),
    )
    for name, truth, draw, analyse in questions:
        estimators = {label: partial(analyse, models) for label, models in MODELS.items()}
        if options.n_boot and analyse is subgroups:
            resampled = {"variance": "bootstrap", "n_boot": options.n_boot}
            estimators["both right, bootstrap"] = partial(
                analyse, MODELS["both right"], **resampled
            )
        if name.startswith(options.only):
            report(studies.Design(name, truth, 1000, draw), estimators, options)

    design = studies.Design(
        "ATT, strong instrument", among(1, 2.5), 1000, partial(cohort, instrument=2.5)
    )
    estimators = {
        f"{name}, {label}": partial(fit, MODELS[label], estimator=estimator, estimand="ATT")
        for label in ("both right", "only g right")
        for name, estimator in (("C-TMLE", ctmle.ctmleSL), ("TMLE", ctmle.tmle))
    }
    if design.name.startswith(options.only):
        report(design, estimators, options)


if __name__ == "__main__":
    main()
