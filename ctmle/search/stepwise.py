"""The stepwise search: greedy and pre-ordered C-TMLE (Ju et al. 2019, sections 4 and 5)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ctmle.core.parallel import in_threads
from ctmle.kernels.arrays import Array, blocks
from ctmle.nuisance.propensity import Model, Models, PropensityModels
from ctmle.search.problem import Problem, Targeted
from ctmle.search.selection import beats, minimisers
from ctmle.targeting.fluctuation import Measures, Rows


@dataclass(frozen=True)
class Moves:
    """The ways to enlarge a model: any one of ``terms`` (greedy), or their next ``step``."""

    terms: tuple[int, ...]
    greedy: bool
    step: int = 1

    @property
    def count(self) -> int:
        """The number of moves until all terms are in."""
        return math.ceil(len(self.terms) / self.step)

    def after(self, included: tuple[int, ...]) -> Array:
        """The moves open to a model, one line of terms each."""
        if self.greedy:
            return np.array(sorted(set(self.terms).difference(included)))[:, None]
        return np.array([self.terms[len(included) : len(included) + self.step]])


@dataclass(frozen=True)
class Step:
    """A candidate TMLE: the terms that it added, its model of g, and its fluctuation."""

    added: tuple[int, ...]
    model: Models
    covariate: int
    epsilon: Array
    score: float
    training_loss: float
    training_variance: float
    means: Array
    validation_loss: float
    validation_variance: float

    @property
    def effect(self) -> float:
        return self.means[1] - self.means[0]


@dataclass(frozen=True)
class _Trial:
    """A block of models, each used to fluctuate the same offset."""

    moves: Array
    models: Models
    p: Array
    epsilon: Array
    measures: Measures

    def candidate(self, m: int, parent: Model, covariate: int) -> tuple[Step, Model]:
        added, fit, measures = tuple(self.moves[m].tolist()), self.models.only(m), self.measures
        step = Step(
            added,
            fit,
            covariate,
            self.epsilon[m].copy(),
            float(measures.score[m]),
            float(measures.loss[0, m]),
            float(measures.variance[0, m]),
            measures.means[:, m].copy(),
            float(measures.loss[1, m]),
            float(measures.variance[1, m]),
        )
        return step, Model(parent.terms + added, fit, self.p[m])


class Path:
    """The candidates of one training set, built as far as they are asked for."""

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        models: PropensityModels,
        moves: Moves,
        stop_factor: float = math.inf,
    ) -> None:
        self._problem, self._models, self.moves = problem, models, moves
        self._steps: list[Step] = []
        self._rest = _search(_Fluctuations(problem, rows, models), moves, stop_factor)

    def first(self, count: int) -> list[Step]:
        """The first ``count`` candidates, or all if there are fewer."""
        self._steps.extend(islice(self._rest, max(0, count - len(self._steps))))
        return self._steps[:count]

    def within(self, covariates: int) -> int:
        """How many candidates use no more than this many clever covariates."""
        count = len(self._steps)
        while len(self.first(count + 1)) > count and self._steps[count].covariate <= covariates:
            count += 1
        return sum(step.covariate <= covariates for step in self._steps)

    def targeted(self, position: int) -> Targeted:
        """A candidate's fit, rebuilt from the last fluctuation of each clever covariate."""
        targeting, offset = self._problem.targeting, self._problem.offset
        for step in {step.covariate: step for step in self.first(position + 1)}.values():
            g = targeting.bounded(self._models.predict(step.model)[0])
            offset = targeting.update(offset, g, step.epsilon)
        return Targeted(g, offset)


@dataclass(frozen=True)
class _Fluctuations:
    """Tries models of g on one training set."""

    problem: Problem
    rows: Rows
    models: PropensityModels

    def of(self, offset: Array, moves: Array, models: Models, p: Array) -> _Trial:
        targeting = self.problem.targeting
        g = targeting.bounded(p)
        epsilon = targeting.fit(offset, g, self.rows)
        return _Trial(moves, models, p, epsilon, targeting.measure(offset, g, epsilon, self.rows))

    def of_moves(self, offset: Array, parent: Model, moves: Array) -> Iterator[_Trial]:
        """Every move from ``parent``, in blocks of bounded memory."""
        n = self.problem.sample.n
        return in_threads(
            lambda part: self.of(offset, part, *self.models.extend(parent, part)),
            [moves[block] for block in blocks(len(moves), n)],
            cells=n * len(moves),
        )

    def best(
        self, offset: Array, parent: Model, moves: Array, covariate: int
    ) -> tuple[Step, Model]:
        """The move of lowest score; the first, on a tie."""
        winners = (
            trial.candidate(minimisers(trial.measures.score)[0], parent, covariate)
            for trial in self.of_moves(offset, parent, moves)
        )
        best = next(winners)
        for winner in winners:
            if beats(winner[0].score, best[0].score):
                best = winner
        return best


def _search(fluctuations: _Fluctuations, moves: Moves, stop_factor: float) -> Iterator[Step]:
    """Yield the candidates in order: steps 1 and 2 of the C-TMLE template."""
    targeting, offset = fluctuations.problem.targeting, fluctuations.problem.offset
    model = fluctuations.models.intercept_only
    trial = fluctuations.of(offset, np.empty((1, 0), dtype=int), model.fit, model.p[None])
    last, model = trial.candidate(0, model, covariate=1)
    yield last

    lowest, is_finished = math.inf, False
    for move in range(moves.count):
        options = moves.after(model.terms)
        if not is_finished:
            step, enlarged = fluctuations.best(offset, model, options, last.covariate)
        # The first clever covariate takes its first term, even one that does not improve the fit.
        if is_finished or not (move == 0 or beats(step.score, last.score)):
            # Step 2f: the last candidate becomes the initial fit of a new clever covariate.
            lowest = min(lowest, last.score)
            if last.score > stop_factor * lowest:
                return
            offset = targeting.update(offset, targeting.bounded(model.p), last.epsilon)
            step, enlarged = fluctuations.best(offset, model, options, last.covariate + 1)
        is_finished = move == 0 and not beats(step.score, last.score)
        last, model = step, enlarged
        yield last


def single_term_losses(problem: Problem, rows: Rows, models: PropensityModels) -> Array:
    """Each term's training loss, when the initial fit is targeted with a g of that term alone."""
    moves = np.arange(len(problem.sample.candidates.terms))[:, None]
    trials = _Fluctuations(problem, rows, models).of_moves(
        problem.offset, models.intercept_only, moves
    )
    return np.concatenate([trial.measures.loss[0] for trial in trials])
