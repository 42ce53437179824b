"""hdPS and SL-C-TMLE on simulated claims of the Vytorin study's shape.

Usage: python -m cost.claims
"""

import time

from workloads import peak_mib

import ctmle
from ctmle.studies import simulate_claims


def main():
    claims, cohort = simulate_claims(
        148_327, n_codes=15_010, n_dimensions=5, n_claims=10_000_000, n_baseline=67, seed=1
    )
    print(f"{len(cohort):,} patients, {len(claims):,} claims, {claims['code'].nunique():,} codes")
    start = time.perf_counter()
    screened = ctmle.hdps(
        claims, cohort, id="patient", treatment="A", outcome="Y", n_codes=100, k=200
    )
    ranked = time.perf_counter()
    baseline = [name for name in cohort if name.startswith("B")]
    fit = ctmle.ctmleSL(
        f"Y ~ A + {' + '.join(baseline)}",
        "A ~ . - patient",
        data=cohort.join(screened.covariates),
        family="binomial",
        patience=10,
        seed=1,
    )
    print(f"hdps {ranked - start:.1f} s, ctmleSL {time.perf_counter() - ranked:.1f} s")
    print(f"Peak memory of the whole process: {peak_mib() / 1024:.2f} GiB")
    print(
        f"{fit}\n{len(fit.selected)} terms selected; the true effect is {cohort.attrs['ate']:.5f}"
    )


if __name__ == "__main__":
    main()
