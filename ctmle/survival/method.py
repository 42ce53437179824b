"""The default method of ``ctmleSurv``: the short sequence, in the treatment and in censoring."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.models import Model
from ctmle.core.options import Settings
from ctmle.core.parallel import one_blas_thread
from ctmle.core.sample import Sample
from ctmle.engine.choice import CONSTANT, FULL, KEPT, KNOWN, ON_RELEVANT, choose, one_for_each
from ctmle.engine.cross_fitted import CrossFitted
from ctmle.engine.propensity import LearnedScores
from ctmle.kernels.arrays import Array
from ctmle.port.search.problem import Candidates, Selection, Validation
from ctmle.survival.censoring import JointScore
from ctmle.survival.curve_fit import CurveFit, CurveOptions, CurveProblem
from ctmle.survival.hazards import (
    Hazard,
    depends_on,
    regressions_of,
    stacked_chances,
    stated_hazards,
)
from ctmle.survival.learned_hazards import folds_of, learned_hazards

_MOST_OVERFIT = 0.3
"""Of the variance. Set on the arena's tuning designs."""
_SUPPLIED = Model("treatment", "supplied", None)


class _Rung(NamedTuple):
    """A score's ``label``, its ``terms`` among the joint ones, and the hazards that it targets."""

    label: str
    terms: tuple[int, ...]
    fit: CurveFit
    is_exposed: bool


def _sequence(curves: CurveProblem, relevant: Array) -> dict[str, tuple[int, ...]]:
    """The scores' distinct sets of terms, given the mask of the joint columns that matter."""
    sample = curves.terms.sample
    terms, forced = sample.candidates.terms, tuple(sample.forced)
    everything = tuple(range(len(terms)))
    sets = {
        KEPT if forced else CONSTANT: tuple(sorted(forced)),
        ON_RELEVANT: tuple(
            j for j in everything if j in forced or relevant[terms[j].columns].any()
        ),
        FULL: everything,
    }
    if "g1W" in sample.supplied:
        sets = {label: curves.terms.split(own)[1] for label, own in sets.items()}
        if not sets[FULL]:
            return {KNOWN: ()}
    if sets[ON_RELEVANT] in ([*sets.values()][0], sets[FULL]):
        del sets[ON_RELEVANT]
    is_one = not curves.options.collaborative or [*sets.values()][0] == sets[FULL]
    return {FULL: sets[FULL]} if is_one else sets


def _allowing(curves: CurveProblem, fit: CurveFit, state: Array, hazard: Hazard) -> CurveFit:
    """With the variance that its sample does not show: of heavy rows, and of a fit that has many
    columns for its events."""
    summary, ends = fit.summary, curves.periods.causes[0].ends
    unseen = curves.targeting.unseen_variance(state, fit.score)
    share = min(len(hazard.x[0]) / max(ends.sum(), 1), _MOST_OVERFIT)
    own = np.diag(curves.sample.design.covariance(summary.curves))
    unseen = np.append(unseen, unseen.sum()) + share * own
    return replace(fit, summary=summary._replace(unseen=unseen), loss=curves.targeting.loss(state))


def _stated(curves: CurveProblem) -> Iterator[_Rung]:
    """Each score is a pair of logistic regressions."""
    sample, known = curves.sample, curves.sample.supplied.get("g1W")
    initial, hazards = stacked_chances(stated_hazards(sample, curves.periods))
    score, models = curves.full(known)
    full = score, (*(each.model for each in hazards), *(_SUPPLIED,) * (known is not None), *models)
    joint = curves.terms.sample.candidates
    relevant = held = np.ones(len(joint.names), dtype=bool)
    if curves.options.collaborative and joint.names:
        x, places = curves.terms.distinct_columns()
        pairs = zip(hazards, regressions_of(sample, curves.periods).values(), strict=True)
        masks = np.array([depends_on(x, *pair) for pair in pairs])[..., places]
        relevant, held = masks[:, 0].max(axis=0), masks[0, 1]
    *simpler, (last, everything) = _sequence(curves, relevant).items()
    for label, terms in simpler:
        state = initial.copy()
        fit = curves.finished(state, curves.score(terms, known), hazards, full)
        lacking = joint.columns_of(sorted(set(everything) - set(terms)))
        yield _Rung(
            label, terms, _allowing(curves, fit, state, hazards[0]), not held[lacking].all()
        )
        del state
    # A resample gives only its risks, unless a choice needs its influence curves.
    needs_curves = curves.options.collaborative or sample.origin is None
    fit, state = curves.plain(initial, hazards if needs_curves else (), full)
    if curves.options.collaborative:
        fit = _allowing(curves, fit, state, hazards[0])
    yield _Rung(last, everything, fit, False)


def _learned(curves: CurveProblem, fits: CrossFitted) -> Iterator[_Rung]:
    """As in ``ctmleAuto``, the simplest score first targets hazards that lack the covariates which
    only the scores speak for."""
    sample, known, rows = curves.sample, curves.sample.supplied.get("g1W"), fits.of_rows
    covariates, candidates = fits.columns(rows), sample.candidates
    learned = learned_hazards(sample, covariates, curves.periods, fits.source, fits.labels)
    kept = candidates.columns_of(sample.forced)
    relevant = sorted({rows[j] for each in learned for j in each.relevant()}.union(kept))
    scores, g = None, known
    if g is None:
        scores = LearnedScores(fits, (), balances=learned[0].working is None)
        g = scores.full(relevant)
    score, models = curves.full(g)
    full = (
        score,
        (*(each.stack for each in learned), fits.models.get("treatment", _SUPPLIED), *models),
    )
    joint = curves.terms.sample.candidates
    is_relevant = ~np.isin(joint.names, np.delete(candidates.names, relevant))
    sequence = _sequence(curves, is_relevant)

    def score_of(label: str) -> JointScore:
        if label in (FULL, KNOWN):
            return score
        if scores is None:
            return curves.score(sequence[label], known)
        role = f"treatment, given {label}"
        own = scores.on(role, relevant) if label == ON_RELEVANT else scores.simplest()
        return curves.score(sequence[label], own)

    def rungs(lines: Array, labels: list[str], is_exposed: bool) -> Iterator[_Rung]:
        is_whole = scores is not None and len(lines) > len(own)
        added = scores.of_clusters if scores and is_whole else []
        left_out = sorted(set(fits.of_clusters).difference(relevant, added))
        initial, hazards = stacked_chances(
            [
                each.refitted(np.vstack([lines, each.own_terms(covariates)]), True)
                for each in learned
            ]
        )
        for label in labels:
            state = initial.copy()
            fit = replace(curves.finished(state, score_of(label), hazards, full), left_out=left_out)
            yield _Rung(
                label, sequence[label], _allowing(curves, fit, state, hazards[0]), is_exposed
            )

    own = candidates.dense(relevant)
    more = np.empty((0, sample.n)) if scores is None else scores.directions(g, relevant)
    if known is not None and np.ptp(known):
        own = np.vstack([own, known])
    if len(more) and len(sequence) > 1:
        yield from rungs(own, [*sequence][:1], True)
    yield from rungs(np.vstack([own, more]), [*sequence], not len(more) and curves.is_censored)


def _chosen(curves: CurveProblem, rungs: list[_Rung], folds: Array | None) -> CurveFit:
    design = curves.sample.design
    is_plain = not curves.options.collaborative and curves.sample.outcome_design is not None
    if is_plain or not curves.terms.sample.candidates.terms:
        return rungs[-1].fit
    last = len(rungs) - 1
    best, risk, widenings = choose(
        [
            each.fit.summary._replace(is_exposed=each.is_exposed and k < last)
            for k, each in enumerate(rungs)
        ],
        design,
    )
    if not curves.options.collaborative:
        return rungs[-1].fit.widened(widenings[-1])
    shown = one_for_each([each.label for each in rungs], best, risk)
    fits, labels = (
        [rungs[k].fit.widened(widenings[k]) for k in shown],
        [rungs[k].label for k in shown],
    )
    path = {
        "g": labels,
        "estimate": [each.summary.values[-1] for each in fits],
        "se": [design.variance(each.summary.curves[-1]) ** 0.5 for each in fits],
        "risk": risk[shown],
        # The stepwise search's columns, for the programs that read them
        "term": labels,
        "clever_covariate": np.ones(len(shown), dtype=int),
        "loss": [each.loss for each in fits],
        "cv_risk": risk[shown],
    }
    names, own = curves.terms.sample.candidates.term_names, shown.index(best)
    selection = Selection(
        own,
        [names[j] for j in rungs[best].terms],
        Validation(risk[shown]),
        Candidates.none,
        folds,
        by="agreement",
        labels=tuple(labels),
    )
    full = fits[-1] if own < len(fits) - 1 else None
    return replace(fits[own], selection=selection, path=path, full=full)


@dataclass(frozen=True)
class Survival:
    options: CurveOptions

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> CurveFit:
        curves = CurveProblem(self.options, sample, settings, source)
        with one_blas_thread:
            if sample.outcome_design is not None:
                return _chosen(curves, list(_stated(curves)), None)
            labels = folds_of(sample, curves.periods, settings, source)
            fits = CrossFitted(sample, settings, source, labels)
            fit = _chosen(curves, list(_learned(curves, fits)), labels)
        if not sample.candidates.terms:
            return fit
        return replace(
            fit,
            again=lambda _, source: self(sample, settings, source),
        )
