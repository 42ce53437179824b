"""The data and the calls that the speed benchmarks time."""

import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import ctmle


def tutorial_data(n, p, outcome_columns=(0, 1, 4)):
    """The design of the R package's tutorial, with the arms' means as Q, and its random stream."""
    rng = ctmle.RRandom(123, sample_kind="Rounding")
    w = np.empty((n, p), order="F")
    for column in w.T:
        column[:] = rng.rnorm(n)
    a = rng.rbinom(n, 1, expit((w[:, 0] + w[:, 1] + 3 / (p - 2) * w[:, 2:].sum(axis=1)) / 3))
    y = 2 + 2 * w[:, list(outcome_columns)].sum(axis=1) + 2 * a + rng.rnorm(n)
    W = pd.DataFrame(w, columns=[f"X{j + 1}" for j in range(p)], copy=False)
    return {"Y": y, "A": a, "W": W, "Q": np.tile([y[a == 0].mean(), y[a == 1].mean()], (n, 1))}, rng


def claims_data(n, p, share):
    """Sparse 0/1 codes, twenty of which confound a binary outcome, with the arms' means as Q."""
    rng = np.random.default_rng(1)
    rows = [
        np.sort(rng.choice(n, rng.binomial(n, share), False)).astype(np.int32) for _ in range(p)
    ]
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    W = sparse.csc_matrix((np.ones(starts[-1]), np.concatenate(rows), starts), (n, p))
    signal = W[:, :20] @ rng.normal(0.4, 0.4, 20)
    a = (rng.random(n) < expit(signal - 0.7 + W[:, 20:40] @ rng.normal(0, 0.5, 20))).astype(int)
    y = (rng.random(n) < expit(signal - 2 - 0.3 * a)).astype(int)
    Q = np.tile([y[a == 0].mean(), y[a == 1].mean()], (n, 1))
    return {"Y": y, "A": a, "W": W, "Q": Q, "family": "binomial"}


@dataclass(frozen=True)
class Workload:
    name: str
    n: int
    p: int
    options: dict = field(default_factory=dict)

    @property
    def function(self):
        return "ctmleGlmnet" if "ctmletype" in self.options else "ctmleDiscrete"

    def arguments(self):
        if self.function == "ctmleDiscrete":
            return tutorial_data(self.n, self.p)[0] | self.options
        data, rng = tutorial_data(self.n, self.p, (0, 1, 4, 5, 7))
        cv = ctmle.cv_glmnet(data["W"], data["A"], family="binomial", nlambda=20, seed=rng)
        return data | self.options | {"lambdas": cv.lambdas[cv.lambdas <= cv.lambda_min]}


WORKLOADS = {
    "greedy20": Workload("greedy", 1000, 20),
    "greedy40": Workload("greedy", 1000, 40),
    "ordered100": Workload("pre-ordered", 1000, 100, {"preOrder": True}),
    "ordered20000": Workload("pre-ordered", 20_000, 20, {"preOrder": True}),
    "nsaid": Workload("pre-ordered, patience 10", 49_653, 122, {"preOrder": True, "patience": 10}),
    "lasso1": Workload("lasso type 1", 1000, 100, {"ctmletype": 1}),
    "lasso2": Workload("lasso type 2", 1000, 100, {"ctmletype": 2}),
}


def timed(function, arguments, repeats=5, warm_up=True):
    """The median seconds of a call, and its result. The warm-up call does the imports."""
    seconds = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        for _ in range(repeats + warm_up):
            fit = None  # A result holds its data, which would count towards the next call's memory.
            start = time.perf_counter()
            fit = function(**arguments, seed=1)
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[warm_up:]), fit


def peak_mib():
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_new_process(function, *arguments):
    """``function(*arguments)``, in a process whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_row(*cells):
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def in_r(script, *arguments, data=None):
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "script.R").write_text(script)
        subprocess.run(
            [os.environ.get("RSCRIPT", "Rscript"), "script.R", *map(str, arguments)],
            cwd=folder,
            check=True,
        )
        return pd.read_csv(Path(folder, "answer.csv"))
