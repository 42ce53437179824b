"""Simulated claims, which stand in for the papers' private ones."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ctmle.core import checks
from ctmle.kernels.arrays import Array
from ctmle.studies.designs import bernoulli, generator

_CONDITIONS = 12


def simulate_claims(
    n: int,
    *,
    n_codes: int = 1000,
    n_dimensions: int = 5,
    n_claims: int | None = None,
    n_baseline: int = 10,
    seed: int | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated claims, and their cohort.

    Each patient has twelve hidden conditions of varying severity, and each code belongs to one.
    The treatment ``A`` and the binary outcome ``Y`` depend on the baseline covariates ``B1``,
    ``B2``, ... and on having some common codes. ``cohort.attrs["ate"]`` is the true effect.

    Parameters
    ----------
    n, n_codes, n_dimensions, n_baseline : int
        The numbers of patients, codes, data sources and baseline covariates.
    n_claims : int, optional
        The expected number of claims; by default 40 for each patient.

    Returns
    -------
    claims, cohort : data frames
        ``claims`` has the columns ``patient``, ``dimension`` and ``code``.
    """
    n, n_codes = checks.whole("n", n, 2), checks.whole("n_codes", n_codes, _CONDITIONS)
    n_dimensions = checks.whole("n_dimensions", n_dimensions, 1)
    n_baseline = checks.whole("n_baseline", n_baseline, 1)
    n_claims = 40 * n if n_claims is None else checks.whole("n_claims", n_claims, n)
    rng = generator(seed)
    severity = rng.normal(size=(_CONDITIONS, n))
    rates = np.exp(0.8 * severity - 0.32) * n_claims / n / _CONDITIONS
    patients, codes = [], []
    for condition, rate in enumerate(rates):
        own = np.arange(condition, n_codes, _CONDITIONS, dtype=np.int32)
        popularity = 1 / (np.arange(len(own)) + 2.0)
        patients.append(np.repeat(np.arange(n, dtype=np.int32), rng.poisson(rate)))
        codes.append(rng.choice(own, len(patients[-1]), p=popularity / popularity.sum()))
    patient, code = np.concatenate(patients), np.concatenate(codes)
    source = rng.integers(n_dimensions, size=n_codes, dtype=np.int16)
    claims = pd.DataFrame(
        {
            "patient": patient,
            "dimension": pd.Categorical.from_codes(
                source[code], [f"d{j + 1}" for j in range(n_dimensions)]
            ),
            "code": pd.Categorical.from_codes(code, [f"{j:05d}" for j in range(n_codes)]),
        }
    )

    baseline = 0.5 * severity[np.arange(n_baseline) % _CONDITIONS] + rng.normal(
        size=(n_baseline, n)
    )
    baseline[1::2] = baseline[1::2] > 0.8
    has_code = np.zeros((min(n_codes, 60), n))
    common = code < len(has_code)
    has_code[code[common], patient[common]] = 1

    def index(features: Array, size: float) -> Array:
        combined = rng.normal(0.5, 1, len(features)) @ features
        return size * (combined - combined.mean()) / (combined.std() or 1)

    shared = index(has_code, 0.5) + index(baseline, 0.3)
    a = bernoulli(rng, expit(0.3 + shared + index(has_code, 0.3)))
    control = -2.5 + shared + index(baseline, 0.3)
    columns = {f"B{j + 1}": column for j, column in enumerate(baseline)}
    cohort = pd.DataFrame(
        {"patient": np.arange(n), "A": a, "Y": bernoulli(rng, expit(control - 0.3 * a)), **columns}
    )
    cohort.attrs["ate"] = float(np.mean(expit(control - 0.3) - expit(control)))
    return claims, cohort
