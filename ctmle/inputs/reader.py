"""Computing a call's ``Sample``.

The missing values of the columns that it uses give one mask of rows, before anything is computed.
"""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.core.folds import check_arms, renumbered
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.core.terms import TermMatrix
from ctmle.formula import columns
from ctmle.formula.coding import Coding, vector
from ctmle.inputs import binary, folds, supplied
from ctmle.inputs.counterfactual import outcome_design
from ctmle.inputs.request import NO_OUTCOME, Model, Request, Sources, Variable
from ctmle.inputs.scope import on_rows
from ctmle.kernels.arrays import Array


def _column(sources: Sources, variable: Variable, keep: Array) -> pd.Series:
    if variable.left is None:
        return columns.plain(variable.label, on_rows(variable.given, keep))
    return vector(variable.left, sources.data.evaluator(keep)(variable.left), int(keep.sum()))


def _design(model: Model | None, keep: Array, y: Array) -> TermMatrix:
    n = int(keep.sum())
    if model is None:
        return TermMatrix.of_numbers(np.empty((0, n)), ())
    design = Coding(model.argument, model.terms, model.scope.evaluator(keep), n).design()
    for j in np.flatnonzero((design.values[:, :20] == y[:20]).all(axis=1)):
        if y.min() < y.max() and np.array_equal(design.values[j], y):
            raise InputError(
                f"{design.names[j]!r} in {model.argument} equals the outcome. Remove it."
            )
    return design


def _counterfactuals(
    sources: Sources, keep: Array, a: Array, labels: pd.Series
) -> OutcomeDesign | None:
    if sources.regression is None:
        return None
    evaluate = sources.regression.scope.evaluator(keep)
    own = sources.data.evaluator(keep).columns
    as_written = {
        name: own[name] if name in sources.treatment.names else labels
        for name in sources.treatment_names
        if name in sources.regression.terms.names()
    }
    return outcome_design(
        sources.regression.argument, sources.regression.terms, evaluate, a, as_written
    )


def _sample(sources: Sources, keep: Array) -> Sample:
    request, labels = sources.request, _column(sources, sources.treatment, keep)
    a = binary.treatment(sources.treatment.label, labels, request.given.treated)
    if request.given.Y is NO_OUTCOME:
        y = np.zeros(len(a))
    else:
        y = binary.outcome(
            sources.outcome.label, _column(sources, sources.outcome, keep), request.binary_outcome
        )
    predictions = {
        name: supplied.numbers(
            name,
            [on_rows(part, keep) for part in supplied.select(name, table)],
            request.binary_outcome,
        )
        for name, table in sources.tables.items()
    }
    if "Q" in predictions and not supplied.is_named(sources.tables["Q"]):
        supplied.warn_if_swapped(predictions["Q"], y, a)
    candidates = _design(sources.candidates, keep, y)
    same = sources.learners_see is sources.candidates
    return Sample(
        y,
        a,
        candidates if same else _design(sources.learners_see, keep, y),
        candidates,
        _counterfactuals(sources, keep, a, labels),
        predictions,
        _fold_labels(request.given.folds, keep, a),
    )


def _fold_labels(given: Any, keep: Array, a: Array) -> Array | None:
    if given is None:
        return None
    if folds.is_splitter(given):
        return check_arms(folds.labels_from_splitter(given, a), a)
    return check_arms(renumbered(folds.labels_of(given, len(keep))[keep]), a)


def read(request: Request) -> tuple[Sample, Array]:
    """The sample of a call, and the mask of the input's rows that are in it."""
    checks.choice("missing", request.given.missing, ("raise", "drop"))
    sources = Sources(request)
    keep = sources.complete()
    return _sample(sources, keep), keep
