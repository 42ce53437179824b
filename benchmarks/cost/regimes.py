"""ctmleLong's time beside R's ltmle on the same formulas, and its growth.

Usage: python -m cost.regimes [--speed] [--growth]

--speed needs R with the package ltmle.
"""

import argparse
import warnings

import numpy as np
from arena.periods import table
from scipy.special import expit
from workloads import in_new_process, in_r, peak_mib, print_row, timed

import ctmle

LTMLE = """
suppressMessages(library(ltmle))
given <- commandArgs(TRUE); d <- read.csv("data.csv"); periods <- seq_len(as.numeric(given[1]))
at <- function(names, t) if (t > 0) paste0(names, "_", t)
L <- paste0("L", seq_len(as.numeric(given[2])))
for (t in periods)
  d[[at("C", t)]] <- BinaryToCensoring(is.censored = d[[at("C", t)]])
past <- function(t) c(at(L, t), at(L, t - 1), at("A", t - 1))
model <- function(left, t, more = NULL) paste(left, "~", paste(c(more, past(t)), collapse = "+"))
Qform <- sapply(periods, function(t) model("Q.kplus1", t, at("A", t)))
names(Qform) <- paste0("Y_", periods)
gform <- c(sapply(periods, function(t) c(model(at("A", t), t), model(at("C", t), t, at("A", t)))))
run <- function(method) {
  seconds <- system.time(fit <- suppressWarnings(suppressMessages(summary(ltmle(
    d, paste0("A_", periods), paste0("C_", periods), unlist(lapply(periods[-1], at, names = L)),
    paste0("Y_", periods), survivalOutcome = TRUE, Qform = Qform, gform = gform,
    abar = list(0 * periods + 1, 0 * periods), estimate.time = FALSE, variance.method = method)))))
  effect <- fit$effect.measures$ATE
  data.frame(seconds = seconds[["elapsed"]], estimate = effect$estimate, se = effect$std.dev)
}
write.csv(rbind(run("ic"), run("tmle")), "answer.csv")
"""


def cohort(n, periods, p):
    def design(rng, n, treat):
        x, a = rng.normal(size=(p, n)), np.zeros(n)
        for period in range(periods):
            x = 0.7 * x + 0.7 * rng.normal(size=x.shape) - 0.1 * a
            row = {f"L{j}": each for j, each in enumerate(x, start=1)}
            row["A"] = a = treat(row, 0.5 * x[0] + 0.3 * x[2] + 3 * (2 * a - 1) * (period > 0))
            hazard = expit(-4 + 0.5 * x[0] + 0.3 * x[1] - 0.3 * a)
            yield row | {"_event": hazard, "_during": expit(-4.5 + 0.3 * x[0])}

    return table(design, n, np.random.default_rng(1))


def call(data, Y="Y ~ .", **options):
    return {"Y": Y, "A": "A ~ .", "data": data, "subject": "subject", "period": "period"} | options


def wide(data):
    """As ltmle takes it: each period's covariates, treatment, loss and outcome in turn."""
    names = [*data.filter(like="L"), "A", "C", "Y"]
    own = data.assign(C=data.Y.isna() * 1).pivot(index="subject", columns="period", values=names)
    own["Y"] = own["Y"].mask(own["Y"].fillna(0).cumsum(axis=1) > 0, 1)
    own = own[[(name, t) for t in data.period.unique() for name in names]]
    return own.set_axis([f"{name}_{t}" for name, t in own], axis=1)


def speed():
    data = cohort(5000, 12, 5)
    theirs = in_r(LTMLE, 12, 5, data=wide(data))
    print_row("call", "seconds", "R's ic over it", "R's default over it", "estimate", "se")
    print_row("---", *["---:"] * 5)
    lines = dict(
        zip(("R, ic", "R, default"), theirs[["seconds", "estimate", "se"]].values, strict=True)
    )
    for name, arguments in {
        "ltmle": call(data, algorithm="ltmle"),
        "stated": call(data),
        "learned": call(data, "Y"),
    }.items():
        seconds, fit = timed(ctmle.ctmleLong, arguments, 2)
        lines[name] = seconds, fit.effect().est, fit.effect().se
    for name, (seconds, *figures) in lines.items():
        ratios = (f"{each / seconds:.1f}×" for each in theirs.seconds)
        print_row(name, f"{seconds:.2f}", *ratios, *(f"{each:.6f}" for each in figures))


def cost(n, algorithm):
    timed(ctmle.ctmleLong, call(cohort(500, 3, 3), algorithm=algorithm), 1, warm_up=False)
    data = cohort(n, 24, 10)
    seconds = timed(ctmle.ctmleLong, call(data, algorithm=algorithm), 1, warm_up=False)[0]
    return len(data), seconds, peak_mib()


def growth():
    print_row("subjects", "rows", "algorithm", "seconds", "whole process (MiB)")
    print_row(*["---:"] * 5)
    for algorithm in ("auto", "ltmle"):
        for n in (10_000, 100_000):
            rows, seconds, peak = in_new_process(cost, n, algorithm)
            print_row(f"{n:,}", f"{rows:,}", algorithm, f"{seconds:.1f}", f"{peak:,.0f}")


def main():
    parser, parts = argparse.ArgumentParser(description=__doc__.splitlines()[0]), (speed, growth)
    for part in parts:
        parser.add_argument(f"--{part.__name__}", action="store_true")
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", ctmle.CTMLEWarning)
    for part in (part for part in parts if options[part.__name__]):
        part()


if __name__ == "__main__":
    main()
