"""The coverage and the error of ctmleAuto, with its defaults, on the papers' designs and hard ones.

Usage: python benchmarks/auto.py [NAME ...] [--reps 200] [--seed 1]
"""

from functools import partial

import numpy as np
import pandas as pd
import questions
from scipy.special import expit
from simulation import options_parser
from workloads import print_row

import ctmle
from ctmle import studies


def frame(y, a, w):
    return pd.DataFrame(w.T).add_prefix("W").assign(A=a, Y=y)


def rare_outcome(rng, n):
    w = rng.normal(size=(4, n))
    a = rng.binomial(1, expit(0.7 * w[0] - 0.4 * w[1] + 0.5 * w[3]))
    return frame(rng.binomial(1, expit(-6.7 + 0.8 * w[0] + 0.5 * w[1] + 0.3 * w[2])), a, w)


def rare_treatment(rng, n):
    w = rng.normal(size=(5, n))
    a = rng.binomial(1, expit(-4.3 + 0.7 * w[0] - 0.5 * w[1] + 0.3 * w[2]))
    return frame(a + w[0] + 0.5 * w[1] + 0.4 * w[1] ** 2 + w[3] + rng.normal(size=n), a, w)


def follows_the_outcome(rng, n):
    w = rng.normal(size=(10, n))
    expected = w[0] + 1.5 * np.abs(w[1]) + 0.7 * w[2] * w[3] + np.sin(2 * w[4]) - 1.2
    a = rng.binomial(1, 0.03 + 0.94 * expit(2 * expected))
    return frame(expected + a + rng.normal(size=n), a, w)


def small(rng, n):
    w = rng.normal(size=(5, n))
    a = rng.binomial(1, expit(0.6 * w[0] - 0.5 * w[1] + 0.3 * w[2]))
    return frame(a + w[0] + 0.5 * w[1] + 0.3 * w[2] + 0.4 * w[0] ** 2 + rng.normal(size=n), a, w)


def weak_confounders(rng, n):
    w = rng.normal(size=(40, n))
    score = w[:30].sum(axis=0) / np.sqrt(30)
    a = rng.binomial(1, expit(score))
    return frame(a + 0.35 * score + w[35] + rng.normal(size=n), a, w)


def designs():
    """Each design, with the arguments that describe its study or its question."""
    instrument = partial(questions.cohort, instrument=2.5)
    return {
        **{f"scalable-{k}": (studies.scalable(k), {}) for k in (1, 2, 3, 4)},
        "positivity-2": (studies.positivity(2), {}),
        **{f"shortreed-{k}": (studies.shortreed(k), {}) for k in (1, 2, 3, 4)},
        "clinics": (studies.clinics(), {"weights": "weight", "id": "clinic", "Delta": "~ A * W2"}),
        "kang-schafer": (studies.kang_schafer(), {}),
        "kang-schafer-instrument": (studies.kang_schafer(instrument=True), {}),
        "univariate": (studies.univariate_hal(), {}),
        "rare-outcome": (studies.Design("a risk of 0.2%", 0, 20_000, rare_outcome), {}),
        "rare-treatment": (studies.Design("2% treated", 1, 3000, rare_treatment), {}),
        "instrument": (
            studies.Design("ATT, strong instrument", questions.among(1, 2.5), 1000, instrument),
            {"estimand": "ATT"},
        ),
        "follows": (
            studies.Design("treatment follows the outcome", 1, 1000, follows_the_outcome),
            {},
        ),
        "small": (studies.Design("n = 100", 1, 100, small), {}),
        "weak": (studies.Design("30 weak confounders", 1, 1000, weak_confounders), {}),
    }


def analyse(options, data, seed):
    """The last candidate is what collaborative=False gives."""
    fit = ctmle.ctmleAuto("Y", "A ~ .", data=data, seed=seed, **options)
    full = pd.DataFrame({"estimate": fit.path["estimate"].iloc[-1]}, ["full"])
    return pd.concat([fit.to_frame(), full])


def main():
    parser = options_parser(__doc__, reps=200)
    parser.add_argument("names", nargs="*", metavar="NAME")
    options, known = parser.parse_args(), designs()
    print_row("design", "data sets", "bias / sd", "coverage", "width", "MSE", "MSE / full g's")
    print_row("---", *["---:"] * 6)
    for name in options.names or known:
        design, own = known[name]
        estimators = {"auto": partial(analyse, own)}
        study = studies.run(
            design, estimators, options.reps, seed=options.seed, n_jobs=options.jobs
        )
        row = study.summary().loc["C-TMLE"]
        errors = study.replications.pivot(index="seed", columns="estimator", values="estimate")
        ours, full = ((errors[each] - design.truth) ** 2 for each in ("C-TMLE", "full"))
        ratio = ours.mean() / full.mean()
        print_row(
            design.name,
            int(row.reps),
            f"{row.bias / row.se:.2f}",
            f"{100 * row.coverage:.1f} ± {100 * row.coverage_mcse:.1f}",
            f"{row.length / (3.92 * row.se):.2f}",
            f"{row.mse:.3g}",
            f"{ratio:.2f} ± {(ours - ratio * full).sem() / full.mean():.2f}",
        )


if __name__ == "__main__":
    main()
