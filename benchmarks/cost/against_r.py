"""Our speed against R's ctmle, and against the package cleverly, in one run.

Usage: python -m cost.against_r [WORKLOAD ...]
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from workloads import WORKLOADS, print_row, timed

import ctmle


def has_r():
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(ctmle)"], capture_output=True).returncode == 0


def in_r_syntax(value):
    if isinstance(value, np.ndarray):
        return f"c({', '.join(map(repr, value.tolist()))})"
    return str(value).upper()


def time_r(workload, arguments):
    data = ("Y", "A", "Q", "W")
    options = {name: value for name, value in arguments.items() if name not in data}
    if options.get("preOrder"):
        options["order"] = np.arange(1, workload.p + 1)
    text = ", ".join(f"{name} = {in_r_syntax(value)}" for name, value in options.items())
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "data.bin")
        np.column_stack([arguments[name] for name in data]).T.tofile(path)
        script = Path(__file__).with_name("time_r.R")
        command = ["Rscript", script, workload.function, path, str(workload.n), text]
        return map(float, subprocess.check_output(command, text=True).split()[-2:])


def time_statsmodels(workload, arguments):
    slow = arguments | {"engine": "statsmodels"}
    seconds, fit = timed(getattr(ctmle, workload.function), slow, repeats=1, warm_up=False)
    return seconds, fit.est


def time_cleverly(arguments):
    """Its greedy search on the same data, with a logistic g and a Q that ignores the covariates."""
    from cleverly.estimators import CTMLE
    from sklearn.dummy import DummyRegressor
    from sklearn.linear_model import LogisticRegression

    estimator = CTMLE(
        outcome_learner=DummyRegressor(),
        treatment_learner=LogisticRegression(C=np.inf),
        cross_fit=False,
        estimands="ate",
        random_state=1,
    )
    data = arguments["W"].assign(Y=arguments["Y"], A=arguments["A"])
    start = time.perf_counter()
    estimator.fit(data, outcome="Y", treatment="A", covariates=list(arguments["W"]))
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    names = parser.parse_args().workloads or list(WORKLOADS)
    rival, time_rival = ("R", time_r) if has_r() else ("statsmodels", time_statsmodels)
    if rival != "R":
        print("R's ctmle is not installed, so the comparison is with engine='statsmodels'.\n")
    print_row("workload", "n", "p", f"{rival} (s)", "ours (s)", "ratio", "estimates differ by")
    print_row("---", *["---:"] * 6)
    ours = {}
    for name in names:
        workload = WORKLOADS[name]
        arguments = workload.arguments()
        seconds, estimate = time_rival(workload, arguments)
        ours[name], fit = timed(getattr(ctmle, workload.function), arguments, repeats=9)
        shape = (workload.name, f"{workload.n:,}", workload.p)
        times = (f"{seconds:.1f}", f"{ours[name]:.3f}", f"{seconds / ours[name]:.0f}×")
        print_row(*shape, *times, f"{abs(fit.est / estimate - 1):.0e}")
    if "greedy20" in names and find_spec("cleverly"):
        seconds = time_cleverly(WORKLOADS["greedy20"].arguments())
        print(
            f"\ncleverly, greedy, p = 20: {seconds:.1f} s, {seconds / ours['greedy20']:.0f}× ours"
        )


if __name__ == "__main__":
    main()
