"""The outcome formula's columns as observed, and had everyone been in one arm."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.core.sample import OutcomeDesign
from ctmle.formula.algebra import Terms
from ctmle.formula.coding import Coding
from ctmle.formula.evaluation import Evaluator
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import stacked


def outcome_design(
    argument: str,
    terms: Terms,
    evaluate: Evaluator,
    a: Array,
    as_written: Mapping[str, pd.Series],
    is_factor: bool,
) -> OutcomeDesign:
    """Code ``terms``. ``as_written`` has the treatment's own labels, under each of its names.

    With ``is_factor`` the treatment has several arms, and enters as a factor of those labels.
    """
    n = len(a)
    for name, labels in as_written.items():
        spellings = labels.astype(str).str.strip().str.lower() if labels.dtype == object else labels
        if spellings.groupby(a).nunique().iloc[int(is_factor) :].max() > 1:
            raise InputError(
                f"{argument} uses {name!r}, which takes several values within an arm, so its "
                "value under each arm is unknown. Store the 0/1 treatment as a column and use that."
            )
    row_in_arm = np.array([np.argmin(a), np.argmax(a)])

    def assigning(arms: Array) -> Evaluator:
        rows = row_in_arm[arms.astype(int)]
        labelled = {k: v.iloc[rows].reset_index(drop=True) for k, v in as_written.items()}
        coded = dict.fromkeys(as_written, pd.Series(arms))
        if is_factor:
            own = np.where(arms == a, np.arange(n), rows)
            labelled = coded = {
                k: v.astype("category").iloc[own].reset_index(drop=True)
                for k, v in as_written.items()
            }
        return replace(evaluate, assigned=coded, labels=labelled)

    coding = Coding(argument, terms, assigning(a))
    observed, changing = coding.matrix(), coding.terms_with(as_written)
    varying = np.array(observed.columns_of(changing), dtype=int)
    by_arm = np.stack([coding.changed(changing, assigning(np.full(n, arm))) for arm in (0.0, 1.0)])
    consistent = np.isclose(np.where(a == 1, by_arm[1], by_arm[0]), observed.dense(list(varying)))
    for column in varying[~consistent.all(axis=1)]:
        raise InputError(
            f"{argument}: {observed.names[column]!r} depends on other rows' treatment, "
            "so it has no counterfactual value. Use scale(), center() or mean() instead."
        )
    if not (terms.intercept or observed.names):
        raise InputError(f"{argument} has neither a term nor an intercept. Add the treatment.")
    return OutcomeDesign(
        stacked([np.ones((int(terms.intercept), n)), observed.values]).T,
        ("Intercept",) * terms.intercept + observed.names,
        varying + terms.intercept,
        by_arm.transpose(0, 2, 1),
        observed.terms,
    )
