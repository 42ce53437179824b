"""From a method's fit to the result that users get."""

from functools import partial

import numpy as np

from ctmle.arrays import Array
from ctmle.inference.bootstrap import Resamples
from ctmle.inference.influence import correction, influence_curve
from ctmle.inference.robust import robust_variance
from ctmle.results.record import OnDemand, Record
from ctmle.results.result import NOT_APPLICABLE, Result
from ctmle.search.problem import Candidates, Fit, Problem, Selection
from ctmle.settings import Reporting
from ctmle.targeting.fluctuation import Measures


def _candidates_record(problem: Problem, candidates: Candidates) -> Record:
    scale, estimand = problem.targeting.scale, problem.settings.estimand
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
    method: str, fit: Fit, kept: Array, reporting: Reporting, resamples: Resamples | None
) -> Result:
    """Work out the variances, and lay everything out as R does."""
    problem, selection = fit.problem, fit.selection
    sample, estimand, y = problem.sample, problem.settings.estimand, problem.outcome()
    estimate = float(estimand.reported(problem.contrast(fit.final)))

    q = problem.predictions(fit.chosen.offset)
    chosen = (y, sample.a, fit.chosen.g, q, estimand)
    influence = influence_curve(*chosen)
    as_r = problem.settings.rules.skips_correction_for_factors
    corrected = influence + correction(*chosen, sample.candidates, fit.corrected_for, as_r)
    var_dstar, var_ic = float(influence.var(ddof=1)), float(corrected.var(ddof=1))
    if fit.last_step is not None:
        q = problem.predictions(fit.final.offset)
        influence = influence_curve(y, sample.a, fit.final.g, q, estimand)

    bootstrap = None
    if resamples is not None:
        var_psi = float(resamples.variance)
        bootstrap = Record(
            {"estimates": estimand.reported(resamples.values), "n_failed": resamples.failed}
        )
    elif reporting.variance == "robust":
        var_psi = robust_variance(problem, fit.final.g, q) / sample.n
    else:
        var_psi = (float(influence.var(ddof=1)) if fit.plain_variance else var_ic) / sample.n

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
        est=estimate,
        var_psi=var_psi,
        varIC=var_ic,
        varDstar=var_dstar,
        likelihood=float(measures.loss[0, 0]),
        best_k=selection.best + 1 if selection else NOT_APPLICABLE,
        ab=initial.ab,
        Qinit=initial,
        cv_res=_cross_validation(problem, selection) if selection else NOT_APPLICABLE,
        ordering=selection.ordering if selection else None,
        last_step=None if fit.last_step is None else fit.last_step[0],
        bootstrap=bootstrap,
        g1W=fit.final.g,
        Qstar=q.T,
        influence=influence,
        rows=np.flatnonzero(kept),
        n_dropped=len(kept) - sample.n,
        _selected=selection.selected if selection else None,
        _fold_labels=selection.folds if selection else None,
        _candidates=_candidates(fit, measures),
        _data=_data(fit),
    )
