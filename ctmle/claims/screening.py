"""The steps of the hdPS algorithm (Schneeweiss et al. 2009; Ju et al. 2019, section 7.2)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ctmle.claims.counts import Counts
from ctmle.kernels.arrays import Array

_FLAGS = ("once", "sporadic", "frequent")
_ZERO_CELL = 0.1
"""Added to each cell of a covariate-by-outcome table that has an empty one."""


def prevalent_codes(counts: Counts, n_codes: int, min_patients: int) -> list[int]:
    """In each dimension, the columns with the largest min(prevalence, 1 - prevalence)."""
    patients = np.diff(counts.matrix.indptr)
    spread, chosen = np.minimum(patients, counts.matrix.shape[0] - patients), []
    for dimension in np.unique(counts.dimensions):
        eligible = np.flatnonzero((counts.dimensions == dimension) & (patients >= min_patients))
        chosen += sorted(eligible[np.argsort(-spread[eligible], kind="stable")][:n_codes].tolist())
    return chosen


def _cutoffs(positive: Array, n: int, among: str) -> dict[str, int]:
    """The least count for each flag, without a flag that repeats an earlier one's patients."""
    if among == "users":
        median, quartile = np.floor(np.quantile(positive, [0.5, 0.75]))
    else:  # The papers flag counts larger than the quantiles of all patients.
        everyone = np.append(np.zeros(n - len(positive)), positive)
        median, quartile = np.floor(np.quantile(everyone, [0.5, 0.75])) + 1
    cutoffs: dict[str, int] = {}
    for flag, cutoff in zip(_FLAGS, (1, int(median), int(quartile)), strict=True):
        if cutoff not in cutoffs.values():
            cutoffs[flag] = cutoff
    return cutoffs


def recurrence_flags(
    counts: Counts, columns: list[int], among: str
) -> Iterator[tuple[dict[str, object], Array]]:
    """Each covariate that varies: its description, and the rows of the patients who have it."""
    matrix, n = counts.matrix, counts.matrix.shape[0]
    for j in columns:
        stored = slice(matrix.indptr[j], matrix.indptr[j + 1])
        dimension, code = counts.dimensions[j], counts.codes[j]
        for flag, cutoff in _cutoffs(matrix.data[stored], n, among).items():
            rows = matrix.indices[stored][matrix.data[stored] >= cutoff]
            if 0 < len(rows) < n:
                name = f"{dimension}_{code}_{flag}"
                yield (
                    {"covariate": name, "dimension": dimension, "code": code, "cutoff": cutoff},
                    rows,
                )


def bross_bias(
    flagged: list[Array], a: Array, y: Array, observed: Array, absolute_rr: bool
) -> pd.DataFrame:
    """Bross's multiplicative bias of each covariate, with the figures that it is made of.

    ``y`` is 0 where it is not ``observed``.
    """
    patients = np.array([len(rows) for rows in flagged])
    treated, events, followed = (
        np.array([values[rows].sum() for rows in flagged]) for values in (a, y, observed)
    )
    other_events, others = y.sum() - events, observed.sum() - followed
    cells = np.array([events, followed - events, other_events, others - other_events])
    cells += _ZERO_CELL * (cells == 0).any(axis=0)
    rr = cells[0] / (cells[0] + cells[1]) / (cells[2] / (cells[2] + cells[3]))
    strength = np.maximum(rr, 1 / rr) if absolute_rr else rr
    in_treated, in_control = treated / a.sum(), (patients - treated) / (len(a) - a.sum())
    bias = (in_treated * (strength - 1) + 1) / (in_control * (strength - 1) + 1)
    return pd.DataFrame(
        {
            "abs_log_bias": np.abs(np.log(bias)),
            "patients": patients,
            "prevalence_treated": in_treated,
            "prevalence_control": in_control,
            "rr": rr,
            "bias": bias,
        }
    )
