"""Cross-validating stepwise searches: one ordering, or several at once (SL-C-TMLE, Algorithm 4)."""

import math
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.parallel import in_threads, progress_bar
from ctmle.core.sample import Sample
from ctmle.nuisance.propensity import PropensityModels, Standardised
from ctmle.search.orderings import Ordering
from ctmle.search.problem import Candidates, Fit, Problem, Selection, Validation
from ctmle.search.selection import Patience, cross_validation, minimisers
from ctmle.search.stepwise import Path, Step


@dataclass(frozen=True)
class Stepwise:
    """The method of ``ctmleDiscrete`` and ``ctmleSL``."""

    orderings: tuple[Ordering, ...]
    patience: float = math.inf
    step: int = 1
    redraw_folds: bool = False

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        problem = Problem.start(sample, settings, source, per_arm=False)
        labels = problem.draw_folds() if self.redraw_folds else problem.folds()
        training_sets = problem.training_sets(labels)
        shares_fits = settings.rules.fits_on_validation_rows
        models_on = partial(PropensityModels, Standardised(sample.candidates), sample.a)
        models = models_on(problem.all_rows.weight, settings.engine)
        fold_models = [
            models if shares_fits else models_on(rows.weight, settings.engine)
            for rows in training_sets
        ]

        searches = []
        for ordering in self.orderings:
            moves = ordering.moves(problem, problem.all_rows, models, self.step)
            full = Path(problem, problem.all_rows, models, moves, settings.stop_factor)
            folds = [
                Path(
                    problem,
                    rows,
                    own,
                    moves if shares_fits else ordering.moves(problem, rows, own, self.step),
                )
                for rows, own in zip(training_sets, fold_models, strict=True)
            ]
            searches.append((ordering.name, full, _validate(problem, full, folds, self.patience)))

        winner = minimisers(np.array([validation.risk.min() for *_, validation in searches]))[0]
        name, full, validation = searches[winner]
        # stopFactor can end the full-data path before the candidate that the folds prefer.
        steps = full.first(minimisers(validation.risk)[-1] + 1)
        best = len(steps) - 1
        terms = tuple(term for step in steps for term in step.added)

        scored = int(np.isfinite(validation.risk).sum())
        listed = scored
        if settings.rules.reports_own_path_length:
            listed = len(validation.risk) if full.moves.greedy else max(best + 1, 2)
        selection = Selection(
            best,
            [sample.candidates.terms[term].name for term in terms],
            validation,
            partial(_candidates, full, listed, sample.candidates.term_names),
            labels,
            on_demand=listed > scored,
            ordering=name,
            risk_by_ordering=tuple((name, each.risk) for name, _, each in searches),
        )
        return Fit(problem, full.targeted(best), selection, glm_terms=terms, corrected_for=terms)


def _validate(problem: Problem, full: Path, folds: list[Path], limit: float) -> Validation:
    """Advance the folds together and score candidates by position, until patience runs out."""
    settings, n = problem.settings, problem.sample.n
    size = 1 + min(path.moves.count for path in (full, *folds))
    as_r = settings.rules.omits_stepwise_bias
    variance_factor = math.log(n) if as_r and not problem.targeting.scale.logistic else 1.0
    in_rounds = settings.rules.counts_patience_in_rounds and limit < math.inf
    # Folds that share fits take turns, so that each model is fitted once.
    cells = 0 if settings.rules.fits_on_validation_rows else n
    loss, variance, bias = np.zeros((3, len(folds), size))

    def score(positions: slice) -> Validation:
        parts = (loss[:, positions], variance[:, positions], bias[:, positions])
        return cross_validation(problem, *parts, variance_factor)

    patience, scored, rounds = Patience(limit), 0, 0
    with progress_bar("Candidates", size) as advance:
        while scored < size and not patience.exhausted:
            rounds += 1
            reached = min(size, *(path.within(rounds) for path in folds)) if in_rounds else rounds
            by_fold = list(in_threads(partial(Path.first, count=reached), folds, cells))
            for position in range(scored, reached):
                steps = [steps[position] for steps in by_fold]
                loss[:, position] = [step.validation_loss for step in steps]
                variance[:, position] = [step.validation_variance for step in steps]
                if not as_r:
                    effect = full.first(position + 1)[-1].effect
                    bias[:, position] = [step.effect - effect for step in steps]
                advance()
            if limit < math.inf:
                patience.read(score(slice(scored, reached)).risk)
            scored = reached
    result, unscored = score(slice(scored)), np.full(size - scored, np.inf)
    return Validation(*(np.append(getattr(result, f.name), unscored) for f in fields(result)))


def _candidates(path: Path, count: int, names: list[str]) -> Candidates:
    steps: list[Step] = []
    with progress_bar("Full-data path", count) as advance:
        for reached in range(1, count + 1):
            steps = path.first(reached)
            advance()
    return Candidates(
        "term",
        tuple(" + ".join(names[term] for term in step.added) or "(intercept)" for step in steps),
        np.array([step.covariate for step in steps]),
        np.array([step.epsilon for step in steps]),
        np.array([step.means for step in steps]).T,
        np.array([step.training_loss for step in steps]),
        np.array([step.training_variance for step in steps]),
    )
