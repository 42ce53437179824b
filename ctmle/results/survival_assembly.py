"""From the fits of ``ctmleSurv``'s method to the result that users get."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctmle.core.follow_up import COMPETING
from ctmle.core.provenance import Provenance
from ctmle.inference.bootstrap import Resamples
from ctmle.inference.curves import RiskCurves
from ctmle.learners.stacking import simplified, stack_rows
from ctmle.results.assembly import bootstrap_record, design_counts
from ctmle.results.parts import StudyPart, as_record
from ctmle.results.record import Record
from ctmle.results.survival import SurvivalResult
from ctmle.search.problem import Selection
from ctmle.search.survival import CurveFit, Survival


def _path(selection: Selection) -> Record:
    candidates = selection.candidates()
    count = len(candidates.labels)
    return Record(
        {
            "term": candidates.labels,
            "clever_covariate": candidates.covariate,
            "estimate": candidates.means[1] - candidates.means[0],
            "loss": candidates.loss,
            "cv_risk": selection.validation.risk[:count],
            "selected": np.arange(count) == selection.best,
        }
    )


def assemble_curves(
    method: Survival, fits: Sequence[CurveFit], resamples: Resamples | None, provenance: Provenance
) -> SurvivalResult:
    """The mean of the splits' ``fits``, with the first one's path."""
    first, sample, bootstrap = fits[0], fits[0].problem.sample, None
    assert sample.follow_up is not None
    curves = RiskCurves.over_splits(
        method.grid, [fit.risks for fit in fits], [fit.covariance for fit in fits], sample.design.df
    )
    if resamples is not None:
        flat = resamples.values.reshape(len(resamples.values), -1)
        curves = replace(curves, covariance=resamples.covariance(flat, first.risks.ravel()))
        bootstrap = bootstrap_record(resamples.values, resamples)
    time = sample.follow_up.time
    return SurvivalResult(
        method="C-TMLE" if method.collaborative else "TMLE",
        variance="influence" if resamples is None else "bootstrap",
        times=tuple(method.grid.ends[method.horizons].tolist()),
        df=sample.design.df,
        treated=provenance.treated,
        event=provenance.event,
        rows=np.flatnonzero(provenance.kept),
        n_dropped=provenance.dropped,
        g1W=first.score.g,
        bootstrap=bootstrap,
        _study=StudyPart.of(provenance).stored(),
        _given_rows=len(provenance.kept),
        _a=sample.a,
        _weights=sample.weights,
        _inverse_weights=1 / np.where(sample.a == 1, first.score.g, 1 - first.score.g),
        _covariates=sample.candidates.values[
            : 1 + max((j for each in provenance.covariates for j in each.columns), default=0)
        ].copy(),
        _has_competing=bool((sample.follow_up.status == COMPETING).any()),
        _grid=as_record(method.grid),
        _risks=curves.risks,
        _covariance=curves.covariance,
        _follow_up=(np.sort(time[sample.a == 0]), np.sort(time[sample.a == 1])),
        _selected=tuple(tuple(fit.selection.selected) for fit in fits if fit.selection),
        _path=None if first.selection is None else _path(first.selection),
        _learners=stack_rows(first.stacks),
        _simplified=simplified(first.stacks),
        _design=design_counts(sample, provenance).stored() if provenance.declared else None,
    )
