"""Memory and growth on sparse claims codes, and the lasso against the paths that it needs.

Usage: python -m cost.codes [memory] [growth] [paths]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scipy.io import mmwrite
from workloads import claims_data, in_new_process, peak_mib, print_row, timed

import ctmle
from ctmle.learners.lasso import glmnet

SEARCHES = {
    "lasso": (ctmle.ctmleGlmnet, {}),
    "partial correlation": (
        ctmle.ctmleDiscrete,
        {"order": "partial_correlation", "patience": 10, "algorithm": "paper"},
    ),
}

R_PATH = """
suppressMessages(library(glmnet))
x <- as(Matrix::readMM(commandArgs(TRUE)[1]), "CsparseMatrix")
y <- scan(commandArgs(TRUE)[2], quiet = TRUE)
cat(sapply(c(20, 100), function(k) system.time(glmnet(x, y, "binomial", nlambda = k))[[3]]))
"""


def measure(name, n, p, share):
    """The call's seconds, and the process's peak MiB: in all, and beyond the libraries'."""
    function, options = SEARCHES[name]
    timed(function, claims_data(2000, 40, 0.1) | options, repeats=1, warm_up=False)
    loaded = peak_mib()
    seconds = timed(function, claims_data(n, p, share) | options, repeats=1, warm_up=False)[0]
    return seconds, peak_mib(), peak_mib() - loaded


def table(shapes):
    print_row("search", "n", "p", "ones", "seconds", "whole process (MiB)", "less libraries (MiB)")
    print_row("---", *["---:"] * 6)
    for name in SEARCHES:
        for n, p, share in shapes:
            seconds, *peaks = in_new_process(measure, name, n, p, share)
            shape = (f"{n:,}", f"{p:,}", f"{share:.1%}")
            print_row(name, *shape, f"{seconds:.1f}", *(f"{peak:.0f}" for peak in peaks))


def paths():
    data, backend, spent = claims_data(49_653, 500, 0.04), glmnet.installed_backend(), []
    timed(ctmle.ctmleGlmnet, claims_data(2000, 40, 0.1), repeats=1, warm_up=False)

    def timing(x, y, weights, options):
        start, answer = time.perf_counter(), backend(x, y, weights, options)
        spent.append((time.perf_counter() - start, options))
        return answer

    glmnet.installed_backend = lambda: timing
    total = timed(ctmle.ctmleGlmnet, data | {"n_jobs": 1}, repeats=1, warm_up=False)[0]
    needed = sum(seconds for seconds, _ in spent)
    print(f"One thread: {total:.1f} s, {total / needed:.2f} times its {len(spent)} glmnet paths")
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as directory:
            x, y = Path(directory, "x.mtx"), Path(directory, "y.txt")
            mmwrite(x, data["W"])
            y.write_text(" ".join(map(str, data["A"])))
            output = subprocess.check_output(["Rscript", "-e", R_PATH, x, y], text=True)
        short, long = map(float, output.split())
        in_r = sum(
            long if each.nlambda > 20 and each.lambdas is None else short for _, each in spent
        )
        print(f"R's glmnet: {short:.2f} s for 20 lambdas and {long:.2f} s for 100, on all rows")
        print(
            f"As many such paths take R {in_r:.1f} s, and our total is {total / in_r:.2f} of that"
        )


def main():
    parts = sys.argv[1:] or ["memory", "growth", "paths"]
    if "memory" in parts:
        table([(200_000, 6000, 0.005)])
    if "growth" in parts:
        table([(50_000, 500, 0.005), (500_000, 500, 0.005), (50_000, 500, 0.05)])
    if "paths" in parts:
        paths()


if __name__ == "__main__":
    main()
