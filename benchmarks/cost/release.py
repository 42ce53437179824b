"""This checkout against an earlier release, in one run, and the cost of weights.

Usage: python -m cost.release DIRECTORY [WORKLOAD ...] [--right-heart rhc.csv]

DIRECTORY holds the release, as `pip install --no-deps --target DIRECTORY` puts it there. The right
heart data have the outcome Y, the treatment A and the covariates. Each time is the best of three
rounds, in which the two take turns.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import timeit

import numpy as np
import pandas as pd
from arena.doses import DoseCase, linear
from workloads import WORKLOADS, claims_data, in_new_process, print_row, timed, tutorial_data

import ctmle
from cost import regimes, survival


def right_heart():
    data = pd.read_csv(os.environ["RIGHT_HEART"], keep_default_na=False)
    return {"Y": "Y ~ A + age + sex", "A": "A ~ .", "data": data}


def resampled():
    design = ctmle.studies.scalable(4)
    call = {"Y": design.misspecified, "A": "A ~ .", "data": design.sample(seed=1)}
    return call | {"variance": "bootstrap", "n_jobs": 1}


def claims(**options):
    return claims_data(49_653, 500, 0.04) | options


# The title, the function, its arguments and the number of timed calls
CASES = {
    "lasso": ("`ctmleGlmnet`, 49,653 × 500, 4% ones", "ctmleGlmnet", claims, 1),
    "sl": ("`ctmleSL(patience=10)`, the same", "ctmleSL", lambda: claims(patience=10), 1),
    "heart": ("greedy, right heart data", "ctmleDiscrete", right_heart, 1),
    "bootstrap": ("greedy, 1,000 × 6, bootstrap", "ctmleDiscrete", resampled, 1),
} | {
    name: (f"{each.name}, {each.n:,} × {each.p}", each.function, each.arguments, 9)
    for name, each in WORKLOADS.items()
}


def once(n):
    return {name: each for name, each in tutorial_data(n, 50)[0].items() if name != "Q"}


def timed_event(n, **options):
    return survival.call(survival.cohort(n, 30), 30, **options)[1]


def changing(n, Y):
    return regimes.call(regimes.cohort(n, 12, 5), Y)


def dosed(n, **options):
    data = DoseCase("", linear, 1, n=n).data(1)
    return {"Y": "Y", "A": "A ~ .", "data": data} | options


SHIFT = {"as observed": "~ A", "less": "~ A - 0.5"}
LEARNED = {"Y": "Surv(time, status)"}
# The function, its arguments for some number of subjects, and that number
DEFAULTS = {
    "auto": ("ctmleAuto", once, 1000),
    "auto-large": ("ctmleAuto", once, 100_000),
    "survival-stated": ("ctmleSurv", timed_event, 20_000),
    "survival-learned": ("ctmleSurv", lambda n: timed_event(n) | LEARNED, 5000),
    "dose-curve": ("ctmleDose", dosed, 2000),
    "dose-shift": ("ctmleDose", lambda n: dosed(n, regimes=SHIFT), 2000),
    "long-stated": ("ctmleLong", lambda n: changing(n, "Y ~ ."), 5000),
    "long-learned": ("ctmleLong", lambda n: changing(n, "Y"), 5000),
}


def measure_default(name):
    function, arguments, n = DEFAULTS[name]
    timed(getattr(ctmle, function), arguments(1000), repeats=1, warm_up=False)
    return timed(getattr(ctmle, function), arguments(n), repeats=1, warm_up=False)[0]


def measure(name, weighted):
    _, function, arguments, repeats = CASES[name]
    function, arguments = getattr(ctmle, function), arguments()
    timed(function, claims_data(2000, 40, 0.1), repeats=1, warm_up=False)  # Imports and compiling
    if weighted:
        # Nearly equal weights take the weighted code through the same search.
        n = len(arguments["data"] if "data" in arguments else arguments["Y"])
        arguments["weights"] = 1 + 1e-6 * np.random.default_rng(1).random(n)
    seconds, fit = timed(function, arguments, repeats, warm_up=repeats > 3)
    return seconds, fit.est, fit.best_k


def in_release(directory, function, *arguments):
    sys.path.insert(0, directory)  # A new process inherits the path.
    found = in_new_process(function, *arguments)
    sys.path.pop(0)
    return found


def side_by_side(name, directory):
    before = in_release(directory, measure, name, False)
    return before, in_new_process(measure, name, False), in_new_process(measure, name, True)


def first_script(directory):
    """The seconds of a small script that must compile the kernels, in the best of three runs."""
    call = "import ctmle; ctmle.ctmleSL('re78 ~ .', 'treat ~ .', data=ctmle.load_data('lalonde'))"

    def run():
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": directory}
            subprocess.run([sys.executable, "-c", call], check=True, cwd=cache, env=environment)

    return min(timeit.repeat(run, number=1, repeat=3))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory")
    parser.add_argument(
        "workloads", nargs="*", metavar="WORKLOAD", help=", ".join(CASES | DEFAULTS)
    )
    parser.add_argument("--right-heart", default="")
    options = parser.parse_args()
    os.environ["RIGHT_HEART"] = options.right_heart
    names = options.workloads or [
        k for k in CASES | DEFAULTS if k != "heart" or options.right_heart
    ]
    times = ("release (s)", "now (s)", "ratio")
    print_row("workload", *times, "same candidate", "estimates differ by", "cost of weights")
    print_row("---", *["---:"] * 6)
    for name in (each for each in names if each in DEFAULTS):
        rounds = [
            (
                in_release(options.directory, measure_default, name),
                in_new_process(measure_default, name),
            )
            for _ in range(3)
        ]
        before, now = map(min, zip(*rounds, strict=True))
        print_row(name, f"{before:.3g}", f"{now:.3g}", f"{before / now:.1f}×", "", "", "")
    for name in (each for each in names if each not in DEFAULTS):
        rounds = [side_by_side(name, options.directory) for _ in range(3)]
        before, now, weighted = map(min, zip(*rounds, strict=True))
        print_row(
            CASES[name][0],
            *(
                f"{before[0]:.3g}",
                f"{now[0]:.3g}",
                f"{before[0] / now[0]:.1f}×",
            ),
            "yes" if before[2] == now[2] else "no",
            f"{abs(now[1] / before[1] - 1):.0e}",
            f"{weighted[0] / now[0]:.2f}×",
        )
    before, now = first_script(os.path.abspath(options.directory)), first_script("")
    times = (f"{before:.1f}", f"{now:.1f}", f"{before / now:.1f}×")
    print_row("the first script after installing", *times, "", "", "")


if __name__ == "__main__":
    main()
