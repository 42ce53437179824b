"""From a method's fit to the result that users get."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np

from ctmle.core.options import Reporting
from ctmle.core.provenance import Provenance
from ctmle.core.sample import Sample
from ctmle.inference.variance import Inference
from ctmle.kernels.fluctuation_values import Measures
from ctmle.results.fields import NOT_APPLICABLE
from ctmle.results.record import OnDemand, Record
from ctmle.results.result import Result
from ctmle.search.problem import Candidates, Fit, Problem, Selection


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


def _data(fit: Fit, inference: Inference, provenance: Provenance) -> Record:
    """What the models and plots that are made on demand need."""
    sample, settings, glm = fit.problem.sample, fit.problem.settings, None
    if sample.outcome_design is not None:
        x, names = sample.outcome_design.observed, sample.outcome_design.names
        glm = Record(
            {"y": fit.problem.outcome(), "x": x, "names": names, "binomial": settings.binomial}
        )
    terms, design = sample.candidates, None
    if provenance.whole.is_weighted or provenance.whole.student:
        design = Record(
            {each.name: getattr(sample.design, each.name) for each in fields(sample.design)}
        )
    return Record(
        {
            "a": sample.a,
            "covariates": terms.values,
            "covariate_names": terms.names,
            "propensity_columns": None
            if fit.glm_terms is None
            else tuple(terms.columns_of(fit.glm_terms)),
            "outcome_glm": glm,
            "observed": sample.observed,
            "design": design,
            "inverse_weights": inference.first.final.arm_weights.sum(axis=0),
        }
    )


def _design(sample: Sample, provenance: Provenance) -> Record:
    """What the printed line says of the study."""
    return Record(
        {
            "all_rows": len(provenance.kept),
            "weighted": "weights" in provenance.declared,
            "units": sample.design.counts[0],
            "strata": sample.design.counts[1],
            "missing_outcomes": sample.n - int(sample.observed.sum()),
        }
    )


def _joint(sample: Sample, inference: Inference, provenance: Provenance) -> Record:
    """What ``contrast`` needs, over all rows and units of the input."""
    whole, resamples = provenance.whole, inference.resamples
    counts_all = len(sample.design.strata) == len(whole.strata)
    in_whole = replace(sample.design, units=whole.units[provenance.kept], strata=whole.strata)
    between = 0.0
    if len(inference.values) > 1:
        between = max(0.0, inference.variance - sample.design.variance(inference.curve))
    return Record(
        {
            "checksums": Record(provenance.checksums),
            "weights": whole.weights if whole.is_weighted else None,
            "units": whole.units if whole.student else None,
            "strata": whole.strata if whole.student else None,
            "totals": in_whole.totals(inference.curve),
            "present": in_whole.present,
            "counts_all": counts_all,
            "between": between,
            "seeds": resamples and resamples.seeds,
            "worked": resamples and resamples.worked,
        }
    )


def _splits(fits: Sequence[Fit], inference: Inference) -> Record:
    problem, selections = fits[0].problem, [fit.selection for fit in fits if fit.selection]
    by_term = isinstance(selections[0].selected, list)
    options = problem.sample.candidates.term_names if by_term else selections[0].candidates().labels
    return Record(
        {
            "estimate": problem.estimand.reported(inference.values),
            "se": np.sqrt(inference.variances),
            "best_k": [each.best + 1 for each in selections],
            "selected": [each.selected for each in selections],
            "options": tuple(options),
        }
    )


def assemble(
    method: str,
    fits: Sequence[Fit],
    inference: Inference,
    provenance: Provenance,
    reporting: Reporting,
) -> Result:
    """Lay the first of ``fits`` out as R does, with the inference from them all."""
    fit, first, resamples = fits[0], inference.first, inference.resamples
    problem, selection = fit.problem, fit.selection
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
        est=float(estimand.reported(inference.value)),
        var_psi=inference.variance,
        varIC=first.var_ic,
        varDstar=first.var_dstar,
        likelihood=float(measures.training_loss[0]),
        best_k=selection.best + 1 if selection else NOT_APPLICABLE,
        ab=initial.ab,
        Qinit=initial,
        cv_res=_cross_validation(problem, selection) if selection else NOT_APPLICABLE,
        ordering=selection.ordering if selection else None,
        last_step=None if fit.last_step is None else fit.last_step[0],
        bootstrap=bootstrap,
        g1W=fit.final.g,
        Qstar=first.final.q.T,
        influence=first.influence,
        rows=np.flatnonzero(provenance.kept),
        n_dropped=provenance.dropped,
        _selected=selection.selected if selection else None,
        _fold_labels=selection.folds if selection else None,
        _candidates=_candidates(fit, measures),
        _data=_data(fit, inference, provenance),
        treated=provenance.treated,
        event=provenance.event,
        df=sample.design.df,
        pDelta1=None if problem.targeting.p_observed is None else problem.targeting.p_observed.T,
        _design=_design(sample, provenance) if provenance.declared else None,
        _joint=_joint(sample, inference, provenance),
        _splits=_splits(fits, inference) if selection else None,
    )
