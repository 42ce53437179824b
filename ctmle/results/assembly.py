"""From a method's fit to the result that users get."""

from functools import partial

import numpy as np

from ctmle.core.options import Reporting
from ctmle.inference.variance import Inference
from ctmle.kernels.arrays import Array
from ctmle.results.fields import NOT_APPLICABLE
from ctmle.results.record import OnDemand, Record
from ctmle.results.result import Result
from ctmle.search.problem import Candidates, Fit, Problem, Selection
from ctmle.targeting.fluctuation import Measures


def _candidates_record(problem: Problem, candidates: Candidates) -> Record:
    scale, estimand = problem.targeting.scale, problem.estimand
    epsilon = candidates.epsilon if problem.targeting.per_arm else candidates.epsilon[:, 1, 0]
    terms = {"terms": ("1", *candidates.labels[1:])} if candidates.kind == "term" else {}
    results = {
        "est": estimand.reported(estimand.contrast(scale.from_unit(candidates.means))),
        "likelihood": candidates.loss,
        "varDstar": candidates.variance,
        "varDstar_origscale": candidates.variance * scale.width**2,
    }
    return Record(
        {
            "candidates": Record({**terms, "covar": candidates.covariate, "epsilon": epsilon}),
            "results.all": Record(results),
            **terms,
            "kind": candidates.kind,
            "labels": candidates.labels,
        }
    )


def _all_candidates(problem: Problem, selection: Selection) -> Record:
    return _candidates_record(problem, selection.candidates())


def _candidates(fit: Fit, chosen: Measures) -> Record | OnDemand:
    if fit.selection is None:
        only = Candidates.of("g", [1], np.ones(1, dtype=int), np.empty((0, 2, 2)), chosen)
        return _candidates_record(fit.problem, only)
    compute = partial(_all_candidates, fit.problem, fit.selection)
    return OnDemand(compute) if fit.selection.on_demand else compute()


def _cross_validation(problem: Problem, selection: Selection) -> Record:
    validation = selection.validation
    items = {
        "best_k": selection.best + 1,
        "likelihood": validation.loss,
        "like_type": "loglike" if problem.settings.log_loss else "RSS",
        "penlikelihood": validation.risk,
        "varIC": validation.variance,
        "bias": validation.bias,
        "pen": validation.penalty,
        "by_ordering": Record(dict(selection.risk_by_ordering)) or None,
    }
    return Record({name: value for name, value in items.items() if value is not None})


def _initial_fit(problem: Problem) -> Record:
    control, treated = problem.offset
    scale = problem.targeting.scale
    return Record(
        {
            "Q": np.column_stack(
                [np.where(problem.sample.a == 1, treated, control), treated, control]
            ),
            "Y": problem.targeting.y,
            "Qbounds": scale.limits,
            "ab": (scale.low, scale.low + scale.width),
            "family": "binomial" if scale.logistic else "gaussian",
            "predictions": problem.initial.q.T,
            "weights": problem.initial.weights,
        }
    )


def _data(fit: Fit) -> Record:
    """What the models and plots that are made on demand need."""
    sample, settings, glm = fit.problem.sample, fit.problem.settings, None
    if sample.outcome_design is not None:
        x, names = sample.outcome_design.observed, sample.outcome_design.names
        glm = Record(
            {"y": fit.problem.outcome(), "x": x, "names": names, "binomial": settings.binomial}
        )
    design = sample.candidates
    return Record(
        {
            "a": sample.a,
            "covariates": design.values,
            "covariate_names": design.names,
            "propensity_columns": None
            if fit.glm_terms is None
            else tuple(design.columns_of(fit.glm_terms)),
            "outcome_glm": glm,
        }
    )


def assemble(
    method: str, fit: Fit, inference: Inference, kept: Array, reporting: Reporting
) -> Result:
    """Lay a fit and its inference out as R does."""
    problem, selection, resamples = fit.problem, fit.selection, inference.resamples
    sample, estimand, bootstrap = problem.sample, problem.estimand, None
    if resamples is not None:
        bootstrap = Record(
            {"estimates": estimand.reported(resamples.values), "n_failed": resamples.failed}
        )

    unchanged = np.zeros((1, 2, 2))
    measures = problem.targeting.measure(
        fit.chosen.offset, fit.chosen.g[None], unchanged, problem.all_rows
    )
    initial = _initial_fit(problem)
    return Result(
        method=method,
        estimand=estimand.name,
        variance=reporting.variance,
        detailed=reporting.detailed,
        est=float(estimand.reported(inference.contrast)),
        var_psi=inference.variance,
        varIC=inference.var_ic,
        varDstar=inference.var_dstar,
        likelihood=float(measures.loss[0, 0]),
        best_k=selection.best + 1 if selection else NOT_APPLICABLE,
        ab=initial.ab,
        Qinit=initial,
        cv_res=_cross_validation(problem, selection) if selection else NOT_APPLICABLE,
        ordering=selection.ordering if selection else None,
        last_step=None if fit.last_step is None else fit.last_step[0],
        bootstrap=bootstrap,
        g1W=fit.final.g,
        Qstar=inference.q.T,
        influence=inference.influence,
        rows=np.flatnonzero(kept),
        n_dropped=len(kept) - sample.n,
        _selected=selection.selected if selection else None,
        _fold_labels=selection.folds if selection else None,
        _candidates=_candidates(fit, measures),
        _data=_data(fit),
    )
