"""The cross-fitted models of one split into folds: of the outcome, being observed and treatment."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logit

from ctmle.core.folds import FoldSource
from ctmle.core.models import Model
from ctmle.core.options import Learner, Settings
from ctmle.core.sample import ByArm, OutcomeDesign, Sample
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.learners.cross_fitting import held_out_predictions
from ctmle.learners.default_stack import MOST_COLUMNS, default_stack, model_of
from ctmle.learners.stacking import stack_of
from ctmle.learners.task import Task
from ctmle.nuisance.outcome import held_out_glm
from ctmle.nuisance.recalibration import recalibrated
from ctmle.nuisance.working_model import Basis, WorkingModel

_ROWS_FOR_A_COLUMN = 10
"""Of the rarer class, for a column to be in a recalibration that was not chosen for it."""


def _columns(x: TermMatrix, columns: list[int]) -> TermMatrix:
    return TermMatrix.of_numbers(x.dense(columns), [x.names[j] for j in columns])


@dataclass
class CrossFitted:
    """Fits on the folds ``labels``. ``models`` notes each by its role, as it is fitted.

    An empty library stands for the default stack.
    """

    sample: Sample
    settings: Settings
    source: FoldSource
    labels: Array
    models: dict[str, Model] = field(default_factory=dict)

    def _task(self, x: TermMatrix, y: Array, binomial: bool) -> Task:
        return Task(x, y, self.sample.weights, binomial, self.settings.engine, self.source)

    def _task_by_arm(self, covariates: TermMatrix, y: Array, binomial: bool) -> Task:
        first = self.sample.treatment_columns()
        task, forced = self._task(first.joined(covariates), y, binomial), range(len(first.names))
        return replace(task, treatment=self.sample.treatment_name, forced=tuple(forced))

    def _by_arm(
        self,
        model: str,
        library: tuple[Learner, ...],
        task: Task,
        usable: Array,
        formula: OutcomeDesign | None,
    ) -> Array:
        """The held-out predictions (2, n) under each arm."""
        unseen = held_out_predictions(library, task, self.labels, ByArm.of(self.sample), usable)
        if formula is not None:
            glm = (task.y, task.weights * usable, task.binomial, task.engine, self.labels)
            unseen = np.dstack([unseen, held_out_glm(formula, *glm)])
        own = np.where(self.sample.a[:, None] == 1, unseen[1], unseen[0])[usable]
        members: list[Learner | str] = [*library, *["formula"] * (formula is not None)]
        stack = stack_of(members, own, task.y[usable], task.weights[usable], convex=True)
        self.models[model] = model_of(model, library, stack)
        return unseen @ stack.shares

    def _default(self, y: Array, binomial: bool, bagged: bool = False) -> tuple[Learner, ...]:
        return default_stack(y, binomial, self.sample.design.counts[0], bagged)

    def outcome(self, library: tuple[Learner, ...]) -> tuple[Array, WorkingModel]:
        """Q (2, n), and its working model, whose relevant columns are among the candidates'."""
        sample, binomial, by_arm = self.sample, self.settings.binomial, ByArm.of(self.sample)
        task, first = self._task_by_arm(sample.candidates, sample.y, binomial), len(by_arm.columns)
        learners = library or self._default(sample.y[sample.observed], binomial, bagged=True)
        q = self._by_arm("outcome", learners, task, sample.observed, sample.outcome_design)
        rows = None if sample.observed.all() else np.flatnonzero(sample.observed)
        working = WorkingModel.fit(task.take(rows), task.x, by_arm)
        return q, replace(working, relevant=[j - first for j in working.relevant if j >= first])

    def recalibrated_outcome(
        self, q: Array, working: WorkingModel, g: Array
    ) -> tuple[Array, Basis]:
        """``q`` regressed again with the relevant columns and the logit of their score ``g``.

        Where the treatment follows the expected outcome, what the stack missed lies along g.
        """
        sample, links = self.sample, logit(g.clip(0.001, 0.999))[None]
        lines = self.columns(working.relevant).joined(TermMatrix.of_numbers(links, ["g"]))
        task = self._task_by_arm(lines, sample.y, self.settings.binomial)
        self.models["outcome"] = replace(self.models["outcome"], is_recalibrated=True)
        q = recalibrated(q, task, self.labels, ByArm.of(sample), sample.observed)
        return q, lambda arm, rows: np.vstack([working.basis(arm, rows), links[:, rows]])

    def p_observed(self) -> Array:
        """(2, n)."""
        sample, learner = self.sample, self.settings.missingness_learner
        task = self._task_by_arm(sample.candidates, sample.observed.astype(float), True)
        library = (learner,) if learner else self._default(task.y, True)
        everyone = np.ones(sample.n, dtype=bool)
        return self._by_arm("observed", library, task, everyone, sample.missingness_design)

    def score(
        self,
        model: str,
        library: tuple[Learner, ...],
        x: TermMatrix,
        balanced: TermMatrix,
        is_full: bool = False,
    ) -> Array:
        """g (n) on the covariates ``x``, recalibrated on those to be ``balanced``.

        Only the full g has trees, which seldom add to a score on few covariates.
        """
        a = self.sample.a
        g = np.full(len(a), self.sample.design.mean(a))
        if x.names:
            learners = library or self._default(a, True)[: 3 if is_full else 2]
            unseen = held_out_predictions(learners, self._task(x, a, True), self.labels)[0]
            stack = stack_of(learners, unseen, a, self.sample.weights, convex=True)
            g, noted = unseen @ stack.shares, model_of(model, learners, stack)
            self.models[model] = replace(
                noted,
                is_simplified=is_full and noted.is_simplified,
                is_recalibrated=bool(balanced.names),
            )
        if not balanced.names:
            return g
        return recalibrated(g, self._task(balanced, a, True), self.labels)

    def columns(self, columns: list[int]) -> TermMatrix:
        """Some of the candidates' columns, dense."""
        return _columns(self.sample.candidates, columns)

    @property
    def can_balance_all(self) -> bool:
        """Whether the smaller arm has rows enough for a regression on every column."""
        smaller = min(self.sample.a.sum(), self.sample.n - self.sample.a.sum())
        return len(self.sample.candidates.names) <= min(MOST_COLUMNS, smaller / _ROWS_FOR_A_COLUMN)
