"""From a method's fit to the result that users get."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctmle.core.options import Reporting
from ctmle.core.provenance import Provenance
from ctmle.core.sample import Sample
from ctmle.inference.bootstrap import Resamples
from ctmle.inference.variance import Inference, effects
from ctmle.kernels.arrays import Array
from ctmle.learners.stacking import simplified, stack_rows
from ctmle.results import r_lists
from ctmle.results.fields import NOT_APPLICABLE
from ctmle.results.parts import (
    DesignCounts,
    Joint,
    OutcomeGLM,
    RowData,
    Splits,
    StackedPart,
    StudyPart,
    design_record,
)
from ctmle.results.record import Record
from ctmle.results.result import Result
from ctmle.search.problem import Fit, Stacked


def _row_data(fit: Fit, inference: Inference, provenance: Provenance) -> RowData:
    problem, terms, glm = fit.problem, fit.problem.sample.candidates, None
    if (formula := problem.sample.outcome_design) is not None:
        glm = OutcomeGLM(
            problem.outcome(), formula.observed, formula.names, problem.settings.binomial
        )
    has_design = provenance.whole.is_weighted or provenance.whole.student
    return RowData(
        a=problem.sample.a,
        covariates=terms.values,
        covariate_names=terms.names,
        propensity_columns=None
        if fit.glm_terms is None
        else tuple(terms.columns_of(fit.glm_terms)),
        outcome_glm=None if glm is None else glm.stored(),
        observed=problem.sample.observed,
        design=design_record(problem.sample.design) if has_design else None,
        inverse_weights=inference.first.final.arm_weights.sum(axis=0),
    )


def bootstrap_record(estimates: Array, resamples: Resamples) -> Record:
    """Reruns on replicate weights say so, since their spread is not the estimate's."""
    of_replicates = {} if resamples.rule.scales is None else {"replicates": True}
    return Record({"estimates": estimates, "n_failed": resamples.failed} | of_replicates)


def design_counts(sample: Sample, provenance: Provenance) -> DesignCounts:
    return DesignCounts(
        all_rows=len(provenance.kept),
        weighted="weights" in provenance.declared,
        units=sample.design.counts[0],
        strata=sample.design.counts[1],
        missing_outcomes=sample.n - int(sample.observed.sum()),
        replicates=0 if sample.design.replicates is None else len(sample.design.replicates),
    )


def _joint(sample: Sample, inference: Inference, provenance: Provenance) -> Joint:
    whole, resamples = provenance.whole, inference.resamples
    in_whole = replace(sample.design, units=whole.units[provenance.kept], strata=whole.strata)
    between, is_plain = (
        0.0,
        whole.rule.lonely == "fail" and whole.rule.unsampled is None and whole.replicates is None,
    )
    if len(inference.values) > 1:
        between = max(0.0, inference.variance - sample.design.variance(inference.curve))
    return Joint(
        checksums=Record(provenance.checksums),
        weights=whole.weights if whole.is_weighted else None,
        units=whole.units if whole.student else None,
        strata=whole.strata if whole.student else None,
        totals=in_whole.totals(inference.curve),
        present=in_whole.present,
        counts_all=len(sample.design.strata) == len(whole.strata),
        between=between,
        seeds=resamples and resamples.seeds,
        worked=resamples and resamples.worked,
        rule=None if is_plain else Record(whole.rule._asdict()),
        replicates=None
        if whole.replicates is None
        else zlib.crc32(whole.replicates.astype(np.float32).tobytes()),
    )


def _splits(fits: Sequence[Fit], inference: Inference) -> Splits:
    problem, selections = fits[0].problem, [fit.selection for fit in fits if fit.selection]
    by_term = isinstance(selections[0].selected, list)
    options = problem.sample.candidates.term_names if by_term else selections[0].candidates().labels
    return Splits(
        estimate=problem.estimand.reported(inference.values),
        se=np.sqrt(inference.variances),
        best_k=[each.best + 1 for each in selections],
        selected=[each.selected for each in selections],
        options=tuple(options),
    )


def _stacked(
    fits: Sequence[Fit], first: Stacked, inference: Inference, provenance: Provenance
) -> StackedPart:
    return StackedPart(
        kind="risk" if fits[0].problem.settings.binomial else "mean",
        effects=effects(fits, inference),
        errors=first.errors,
        full_g=first.full_g,
        learners=stack_rows(first.stacks),
        simplified=simplified(first.stacks),
        over_covariates=first.over_covariates,
        filled=provenance.filled,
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
        bootstrap = bootstrap_record(estimand.reported(resamples.values[:, 0]), resamples)

    unchanged = np.zeros((1, 2, 2))
    measures = problem.targeting.measure(
        fit.chosen.offset, fit.chosen.g[None], unchanged, problem.all_rows
    )
    means = np.mean([each.problem.targeting.arm_means(each.final.offset) for each in fits], axis=0)
    initial = r_lists.Qinit(problem)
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
        cv_res=r_lists.cv_res(problem, selection) if selection else NOT_APPLICABLE,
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
        _candidates=r_lists.candidates(fit, measures),
        _data=_row_data(fit, inference, provenance).stored(),
        _study=StudyPart.of(provenance, tuple(means.tolist())).stored(),
        treated=provenance.treated,
        event=provenance.event,
        df=sample.design.df,
        pDelta1=None if problem.targeting.p_observed is None else problem.targeting.p_observed.T,
        _design=design_counts(sample, provenance).stored() if provenance.declared else None,
        _joint=_joint(sample, inference, provenance).stored(),
        _splits=_splits(fits, inference).stored() if selection else None,
        _stacked=_stacked(fits, fit.stacked, inference, provenance).stored()
        if fit.stacked
        else None,
    )
