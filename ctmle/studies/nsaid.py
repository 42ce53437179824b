"""The papers' two designs on the private NSAID study, with simulated claims in its place."""

from dataclasses import replace

import pandas as pd

from ctmle.claims.hdps import hdps
from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.studies.claims import simulate_claims
from ctmle.studies.designs import Design, formula, generator
from ctmle.studies.plasmodes import most_correlated, plasmode

_SCALABLE_COEFFICIENTS = (
    *(1.280, -1.727, 1.690, 0.503, 2.528, 0.549, 0.238, -1.048),
    *(1.294, 0.825, 0.055, -0.784, -0.733, -0.215, -0.334),
)


def _nsaid(patients: int, n_codes: int, k: int, seed: int) -> tuple[pd.Series, pd.DataFrame]:
    """Claims of the NSAID study's shape: the treatment, and 22 baseline and k hdPS covariates."""
    claims, cohort = simulate_claims(
        patients, n_codes=9470, n_dimensions=8, n_baseline=22, seed=seed
    )
    screened = hdps(
        claims,
        cohort,
        id="patient",
        treatment="A",
        outcome="Y",
        n_codes=n_codes,
        k=k,
        min_patients=1,
        cutoffs="all",
    )
    return cohort["A"], cohort.drop(columns=["patient", "A", "Y"]).join(screened.covariates)


def nsaid_scalable(*, patients: int = 49_653, seed: int = 0) -> Design:
    """Section 7 of the scalable C-TMLE paper, on simulated claims.

    The binary outcome depends on ten baseline and five hdPS covariates, with the paper's
    coefficients. The ``misspecified`` formula leaves out the five.
    """
    a, covariates = _nsaid(patients, 50, 100, seed)
    names = [*covariates.columns[:10], *covariates.columns[22:27]]
    design = plasmode(
        a,
        covariates,
        coefficients=dict(zip(names, _SCALABLE_COEFFICIENTS, strict=True)),
        family="binomial",
    )
    return replace(design, name="NSAID shape, binary outcome", misspecified=formula(*names[:10]))


def nsaid_lasso(known: int = 10, n: int = 1000, *, patients: int = 49_653, seed: int = 0) -> Design:
    """Section 6 of the lasso C-TMLE paper, on simulated claims.

    The outcome depends on the 40 of 222 covariates that are most correlated with the treatment.
    The ``misspecified`` formula has the first ``known`` of them.
    """
    if checks.whole("known", known, 0) > 40:
        raise InputError(f"known={known} is more than the design's 40 confounders. Lower it.")
    a, covariates = _nsaid(patients, 100, 200, seed)
    names = most_correlated(covariates, a.to_numpy(), 40)
    coefficients = dict(zip(names, generator(seed).normal(size=len(names)), strict=True))
    design = plasmode(a, covariates, coefficients=coefficients, intercept=2, n=n)
    return replace(
        design, name="NSAID shape, continuous outcome", misspecified=formula(*names[:known])
    )
