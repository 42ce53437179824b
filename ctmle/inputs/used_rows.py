"""Which rows an analysis uses: those of the subset that are complete, or lack only an outcome."""

import numpy as np

from ctmle.core.errors import InputError
from ctmle.inputs import blanks, supplied
from ctmle.inputs.sources import Sources
from ctmle.inputs.tables import Gaps, complete_rows, without
from ctmle.kernels.arrays import Array


def rows_used(sources: Sources) -> tuple[Array, Array, int]:
    """The masks of the rows to keep and of those with an outcome, and the number dropped."""
    given = sources.request.given
    wanted, unplaced = sources.study.wanted(given.missing)
    scopes = sources.covariate_scopes
    of_outcome = sources.outcome_scope.gaps(wanted)
    found = [gaps for scope in scopes for gaps in scope.column_gaps()]
    if sources.outcome.given is not None:
        of_outcome.append(Gaps.of("Y", sources.outcome.given))
    if sources.treatment.given is not None:
        found.append(Gaps.of("A", sources.treatment.given))
    if "Delta" in sources.study.columns:
        found.append(Gaps.of(*sources.study.columns["Delta"]))
    for argument, table in sources.tables.items():
        parts = enumerate(supplied.select(argument, table), start=1)
        found += [Gaps.of(f"column {j} of {argument}", part) for j, part in parts]
    has_outcome, advice = without(of_outcome, wanted), ""
    if not given.sampling.keeps_gaps:
        found = of_outcome + found
        advice = (
            "" if np.array_equal(has_outcome, wanted) else sources.request.outcome.advice_for_gaps
        )
    if (
        sources.request.merges_covariates
        and given.missing == "raise"
        and any(scope.column_gaps() for scope in scopes)
    ):
        advice += " To keep the rows with a missing covariate, pass missing='indicator'."
    if sources.outcome_scope.had_blanks or sources.data.had_blanks:
        advice += f" {blanks.ARE_MISSING}"
    found += [gaps for scope in scopes for gaps in scope.term_gaps(without(found, wanted))]
    keep = complete_rows(found, wanted, given.missing, advice)
    observed = sources.study.observed(has_outcome, keep)
    if not observed.any():
        raise InputError("No row has an observed outcome. Check Y and Delta.")
    return keep, observed, unplaced + int(wanted.sum() - keep.sum())
