"""ctmleDose beside R's lmtp, for error and for time; beside ctmleAuto; and its growth.

Usage: python -m cost.doses [--error PATTERN] [--reps 30] [--speed] [--growth]

The first two need R with lmtp and earth. RSCRIPT may name that R's Rscript.
"""

import argparse
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from arena.__main__ import FIRST_SEED, ratio
from arena.case import frame
from arena.doses import SHIFTS
from workloads import in_new_process, in_r, peak_mib, print_row, timed

import ctmle

LMTP = """
suppressMessages({library(lmtp); library(earth)})
learners <- c("SL.glm", "SL.earth")
one <- function(d) {
  set.seed(1)
  shifted <- transform(d, A = given)
  seconds <- system.time(fit <- suppressWarnings(lmtp_tmle(
    d, "A", "Y", grep("^W", names(d), value = TRUE), shifted = shifted, mtp = TRUE, folds = 5,
    outcome_type = if (all(d$Y %in% 0:1)) "binomial" else "continuous",
    learners_outcome = learners, learners_trt = learners)))
  data.frame(seconds = seconds[["elapsed"]], effect = tidy(fit)$estimate - mean(d$Y))
}
d <- read.csv("data.csv")
write.csv(do.call(rbind, lapply(split(d, d$set), one)), "answer.csv")
"""


def both(case, reps):
    """Each data set's seconds and effect: lmtp's, and ours."""
    sets = [case.data(FIRST_SEED + k) for k in range(reps)]
    table = pd.concat(d.assign(given=case.rule[1](d.A), set=k) for k, d in enumerate(sets))
    theirs = in_r(LMTP, data=table.dropna(axis=1))
    given = {"Y": "Y", "A": "A ~ .", "n_jobs": 1} | case.options
    calls = (timed(ctmle.ctmleDose, given | {"data": d}, 1, not k) for k, d in enumerate(sets))
    ours = [(seconds, fit.effect().est) for seconds, fit in calls]
    return theirs, pd.DataFrame(ours, columns=["seconds", "effect"])


def error(pattern, reps):
    print_row("design", "data sets", "our RMSE", "lmtp's", "MSE over lmtp's", "time over lmtp's")
    print_row("---", *["---:"] * 5)
    for case in (each for each in SHIFTS if re.search(pattern, f"{each.name} {each.marks}")):
        (theirs, ours), truth = both(case, reps), np.diff(case.true_value())[0]
        errors = ours.effect - truth, theirs.effect - truth
        sizes = (f"{np.sqrt(np.mean(each**2)):.3g}" for each in errors)
        time = ours.seconds.median() / theirs.seconds.median()
        print_row(
            case.name, reps, *sizes, "{:.2f} ± {:.2f}".format(*ratio(*errors, 1)), f"{time:.3f}"
        )


def speed():
    for n in (1000, 20_000):
        theirs, ours = (
            each.seconds.min() for each in both(replace(SHIFTS[1], n=n), 1 + (n < 5000))
        )
        print(f"{n:,} rows: lmtp {theirs:.1f} s, ours {ours:.2f} s, a ratio of {ours / theirs:.3f}")


def table(n, p):
    rng = np.random.default_rng(1)
    w = rng.normal(size=(p, n))
    a = 0.4 * w[:4].sum(axis=0) + rng.normal(size=n)
    return frame(w, A=a, Y=a - 0.1 * a**2 + w[2:8].sum(axis=0) + rng.normal(size=n))


def cost(n, question):
    calls = {
        "ctmleAuto": (ctmle.ctmleAuto, {"A": "I(A > 0) ~ ."}),
        "a curve": (ctmle.ctmleDose, {"A": "A ~ ."}),
        "a shift": (ctmle.ctmleDose, {"A": "A ~ .", "regimes": {"a": "~ A", "b": "~ A - 0.5"}}),
    }
    warnings.simplefilter("ignore", ctmle.CTMLEWarning)
    call, given = calls[question]
    call("Y", data=table(2000, 50), **given)
    return timed(call, given | {"Y": "Y", "data": table(n, 50)}, 1, False)[0], peak_mib()


def growth():
    print_row("rows", "question", "seconds", "whole process (MiB)")
    print_row("---:", "---", "---:", "---:")
    for n in (1000, 100_000, 1_000_000):
        for question in ("ctmleAuto", "a curve", "a shift"):
            seconds, peak = in_new_process(cost, n, question)
            print_row(f"{n:,}", question, f"{seconds:.2f}", f"{peak:,.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--error", metavar="PATTERN", help="of a design's name or marks")
    parser.add_argument("--reps", type=int, default=30)
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ctmle.CTMLEWarning)
    if options.error is not None:
        error(options.error, options.reps)
    if options.speed:
        speed()
    if options.growth:
        growth()


if __name__ == "__main__":
    main()
