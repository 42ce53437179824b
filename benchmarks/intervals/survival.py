"""The bias and the coverage of ctmleSurv when a model is wrong, and its gain beside an instrument.

Usage: python -m intervals.survival [NAME ...] [--reps 500] [--seed 1] [--algorithm paper]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from workloads import print_row

import ctmle
from ctmle import studies
from intervals.simulation import options_parser

HORIZON, ROWS = 6, 1000
RIGHT, WRONG = "Surv(time, status) ~ A + W1 + W2", "Surv(time, status) ~ A + W2"


def hazards(a, w, frailty, competing):
    event = expit(-2.2 + 0.6 * w[0] - 0.4 * w[1] - 0.5 * a + frailty)
    return event, competing * (1 - event) * expit(-2.6 + 0.5 * w[0] + 0.3 * a)


def cohort(competing, clustered, rng, n):
    """W1 moves the treatment, the event and censoring. Clinics differ in the first two."""
    w, clinic = rng.normal(size=(3, n)), np.arange(n) % 50
    frailty, habit = clustered * 0.5 * rng.normal(size=(2, 50))[:, clinic]
    a = rng.binomial(1, expit(0.6 * w[0] + 0.3 * w[1] + 0.3 * w[2] + habit))
    event, other = hazards(a, w, frailty, competing)
    time, lost = rng.geometric(event + other), rng.geometric(expit(-2.8 + 0.5 * w[0] + 0.3 * a))
    status = (time <= lost) * (1 + (rng.random(n) < other / (event + other)))
    frame = pd.DataFrame(
        {"time": np.minimum(time, lost), "status": status, "A": a, "clinic": clinic}
    )
    return frame.assign(W1=w[0], W2=w[1], W3=w[2])


def true_risks(competing, clustered):
    """(time, arm), flattened as fit.curves is."""
    *w, frailty = np.random.default_rng(0).normal(size=(3, 4_000_000))
    by_arm = [hazards(a, w, clustered * 0.5 * frailty, competing) for a in (0, 1)]
    risks = [
        [
            np.mean(event / (event + other) * (1 - (1 - event - other) ** t))
            for event, other in by_arm
        ]
        for t in range(1, HORIZON + 1)
    ]
    return np.ravel(risks)


def simulated(Y, A="A ~ W1 + W2 + W3", competing=False, clustered=False):
    risks, draw = true_risks(competing, clustered), partial(cohort, competing, clustered)
    options = {"times": HORIZON, "cause": 1, "id": "clinic" if clustered else None}
    return studies.Design("", risks[-1] - risks[-2], ROWS, draw), (Y, A), options, risks


def stitelman(odds_ratio):
    design = studies.stitelman(odds_ratio)
    return design, (design.correct, "A ~ ."), {"times": 2}, None


CASES = {
    "both-right": partial(simulated, RIGHT),
    "hazard-wrong": partial(simulated, WRONG),
    "g-and-censoring-wrong": partial(simulated, RIGHT, "A ~ W2 + W3"),
    "competing": partial(simulated, RIGHT, competing=True),
    "competing-hazard-wrong": partial(simulated, WRONG, competing=True),
    "clusters": partial(simulated, RIGHT, clustered=True),
    "learned": partial(simulated, "Surv(time, status)"),
    **{f"stitelman-{each}": partial(stitelman, each) for each in (1, 10, 15)},
}


def replicate(design, models, options, risks, algorithm, seed):
    call = partial(
        ctmle.ctmleSurv, *models, data=design.sample(seed), seed=seed, n_jobs=1, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit, full = call(algorithm=algorithm), call(collaborative=False).effect()
    effect, in_band = fit.effect(), np.nan
    if risks is not None:
        in_band = ((fit.curves.band_lower <= risks) & (risks <= fit.curves.band_upper)).all()
    covered = effect.CI[0] <= design.truth <= effect.CI[1]
    return effect.est - design.truth, covered, in_band, full.est - design.truth


def main():
    parser = options_parser(__doc__, reps=500)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--algorithm", choices=("auto", "paper"), default="auto")
    options = parser.parse_args()
    print_row("case", "bias", "sd", "interval covers", "band covers", "MSE / TMLE's")
    print_row("---", *["---:"] * 5)
    for name in options.names or CASES:
        case = *CASES[name](), options.algorithm
        seeds = 100_000 * options.seed + np.arange(options.reps)
        rows = Parallel(options.jobs)(delayed(replicate)(*case, int(seed)) for seed in seeds)
        error, covered, in_band, full = (
            column for _, column in pd.DataFrame(rows, dtype=float).items()
        )
        ratio = (error**2).mean() / (full**2).mean()
        print_row(
            name,
            f"{error.mean():.4f} ± {error.sem():.4f}",
            f"{error.std():.3f}",
            *(
                "" if each.isna().all() else f"{100 * each.mean():.1f} ± {100 * each.sem():.1f}"
                for each in (covered, in_band)
            ),
            f"{ratio:.2f} ± {(error**2 - ratio * full**2).sem() / (full**2).mean():.2f}",
        )


if __name__ == "__main__":
    main()
