"""The named lists of R's result, under R's names."""

from functools import partial

import numpy as np

from ctmle.kernels.fluctuation_values import Measures
from ctmle.results.record import OnDemand, Record
from ctmle.search.problem import Candidates, Fit, Problem, Selection


def _candidates_record(problem: Problem, fits: Candidates) -> Record:
    scale, estimand = problem.targeting.scale, problem.estimand
    epsilon = fits.epsilon if problem.targeting.per_arm else fits.epsilon[:, 1, 0]
    terms = {"terms": ("1", *fits.labels[1:])} if fits.kind == "term" else {}
    results = {
        "est": estimand.reported(estimand.contrast(scale.from_unit(fits.means))),
        "likelihood": fits.loss,
        "varDstar": fits.variance,
        "varDstar_origscale": fits.variance * scale.width**2,
    }
    return Record(
        {
            "candidates": Record({**terms, "covar": fits.covariate, "epsilon": epsilon}),
            "results.all": Record(results),
            **terms,
            "kind": fits.kind,
            "labels": fits.labels,
        }
    )


def _all_candidates(problem: Problem, selection: Selection) -> Record:
    return _candidates_record(problem, selection.candidates())


def candidates(fit: Fit, chosen: Measures) -> Record | OnDemand:
    if fit.selection is None:
        only = Candidates.of("g", [1], np.ones(1, dtype=int), np.empty((0, 2, 2)), chosen)
        return _candidates_record(fit.problem, only)
    compute = partial(_all_candidates, fit.problem, fit.selection)
    return OnDemand(compute) if fit.selection.on_demand else compute()


def cv_res(problem: Problem, selection: Selection) -> Record:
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


def Qinit(problem: Problem) -> Record:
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
