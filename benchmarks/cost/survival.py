"""ctmleSurv beside R's riskRegression::ate, on real data and for speed; and its growth.

Usage: python -m cost.survival [--rotterdam] [--speed] [--growth]

The first two need R with the packages survival and riskRegression.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from workloads import in_new_process, in_r, peak_mib, print_row, timed

import ctmle

ATE = """
suppressMessages({library(survival); library(riskRegression)})
given <- commandArgs(TRUE); d <- read.csv("data.csv"); d$A <- factor(d$A)
model <- function(left) as.formula(paste(left, "~ A +", given[1]))
seconds <- system.time(fit <- ate(
  event = coxph(model("Surv(time, status)"), d, x = TRUE),
  treatment = glm(as.formula(paste("A ~", given[1])), binomial, d),
  censor = coxph(model("Surv(time, status == 0)"), d, x = TRUE),
  data = d, times = as.numeric(given[-1]), estimator = "AIPTW", verbose = FALSE))[["elapsed"]]
write.csv(cbind(fit$diffRisk, seconds), "answer.csv")
"""
ROTTERDAM = """
write.csv(with(survival::rotterdam, data.frame(time = dtime, status = death, A = chemo,
  age, meno, size, grade, nodes = log1p(nodes), pgr = log1p(pgr), er = log1p(er))), "answer.csv",
  row.names = FALSE)"""


def call(data, times, **options):
    terms = " + ".join(data.columns[3:])
    models = {"Y": f"Surv(time, status) ~ A + {terms}", "A": f"A ~ {terms}"}
    return terms, models | {"data": data, "times": times} | options


def rotterdam():
    """Chemotherapy and death, among the patients under 60 whose cancer reached the nodes."""
    data, times = in_r(ROTTERDAM).query("nodes > 0 and age < 60"), [730, 1826, 2922]
    terms, arguments = call(data, times, seed=1)
    theirs = in_r(ATE, terms, *times, data=data)
    plain, fine = (ctmle.ctmleSurv(**arguments, collaborative=False, steps=k) for k in (None, 128))
    chosen = ctmle.ctmleSurv(**arguments)
    print_row("days", "R", "its se", "TMLE", "its se", "C-TMLE", "half the steps moves it by (se)")
    print_row(*["---:"] * 7)
    for time, row in zip(times, theirs.itertuples(), strict=True):
        ours = plain.effect(time)
        figures = (row.estimate, row.se, ours.est, ours.se, chosen.effect(time).est)
        print_row(
            time,
            *(f"{each:.4f}" for each in figures),
            f"{abs(fine.effect(time).est - ours.est) / ours.se:.3f}",
        )


def cohort(n, periods):
    rng = np.random.default_rng(1)
    w = rng.normal(size=(n, 20))
    a = rng.binomial(1, expit(w[:, :4] @ [0.5, -0.3, 0.3, 0.3]))
    time = rng.exponential(periods * np.exp(0.3 * a - w[:, :3] @ [0.4, 0.3, -0.3]))
    lost = rng.exponential(2 * periods * np.exp(-0.3 * w[:, 0]))
    first = {"time": np.ceil(np.minimum(time, lost)), "status": (time <= lost) * 1, "A": a}
    return pd.DataFrame(first).join(pd.DataFrame(w).add_prefix("W"))


def speed():
    """R gets the smaller size alone: on the larger, it needs over 23 GB."""
    times, sizes = list(range(1, 31)), (2500, 5000)
    data = cohort(sizes[0], 30)
    theirs = in_r(ATE, call(data, times)[0], *times, data=data)["seconds"][0]
    print(f"R, {sizes[0]:,} rows: {theirs:.0f} s")
    for n, collaborative in product(sizes, (False, True)):
        arguments = call(cohort(n, 30), times, collaborative=collaborative)[1]
        ours = timed(ctmle.ctmleSurv, arguments, 3)[0]
        print(f"{n:,} rows, collaborative={collaborative}: {ours:.2f} s, {theirs / ours:.0f}×")


def cost(n, collaborative):
    timed(ctmle.ctmleSurv, call(cohort(500, 10), 5)[1], 1, warm_up=False)
    arguments = call(cohort(n, 60), 60, collaborative=collaborative)[1]
    return timed(ctmle.ctmleSurv, arguments, 1, warm_up=False)[0], peak_mib()


def growth():
    print_row("rows", "collaborative", "seconds", "whole process (MiB)")
    print_row(*["---:"] * 4)
    for collaborative in (False, True):
        for n in (10_000, 100_000):
            seconds, peak = in_new_process(cost, n, collaborative)
            print_row(f"{n:,}", collaborative, f"{seconds:.1f}", f"{peak:,.0f}")


def main():
    parser, parts = (
        argparse.ArgumentParser(description=__doc__.splitlines()[0]),
        (rotterdam, speed, growth),
    )
    for part in parts:
        parser.add_argument(f"--{part.__name__}", action="store_true")
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", ctmle.CTMLEWarning)
    for part in (part for part in parts if options[part.__name__]):
        part()


if __name__ == "__main__":
    main()
