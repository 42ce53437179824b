"""What the Monte Carlo benchmarks share: their options, and their table."""

import argparse
import time

from ctmle import studies


def options_parser(doc, reps):
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--reps", type=int, default=reps)
    parser.add_argument("--n-boot", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser


def report(design, estimators, options):
    """Run a study and print its summary. ``width`` is the intervals' over 3.92 true errors."""
    start = time.perf_counter()
    study = studies.run(design, estimators, options.reps, seed=options.seed, n_jobs=options.jobs)
    table = study.summary().drop(columns=["se_mcse", "length_mcse"])
    table["width"] = table["length"] / (2 * 1.96 * table["se"])
    seconds = time.perf_counter() - start
    print(f"{design.name} ({seconds:.0f} s)\n{table.round(4).to_string()}\n", flush=True)
    return study
