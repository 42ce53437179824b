"""The regressions of the outcome's steps: stated GLMs, or cross-fitted stacks that a GLM ends."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from ctmle.core.histories import Histories
from ctmle.core.models import Model
from ctmle.engine.chain import Chain, Regression, Step, steps_to
from ctmle.engine.working_model import WorkingModel, screened
from ctmle.kernels.arrays import Array
from ctmle.learners.cross_fitting import held_out_predictions
from ctmle.learners.default_stack import SPLINES, TREES, model_of
from ctmle.learners.ridge import units_of
from ctmle.learners.stacking import stack_of
from ctmle.longitudinal.folds import PersonPeriods

# All set on the arena's tuning designs
_STATED, _LEARNED, _SLOPE = 0.01, 0.05, 16.0
"""Precisions of a logistic fit: for a stated column's unit, for a learned one's, and for the
stack's own slope."""
_PRODUCT = 64.0
"""The precision for the treatment's product with a covariate, both standardised."""
_ROWS_FOR_A_COLUMN = 5
"""With fewer, the columns after a stack are shrunk in earnest."""
_FEWEST_FOR_A_STACK, _FEWEST_FOR_TREES = 30, 2000
_MOST_MADE = 10
"""Covariates, for their totals and their products with the treatment."""

_DOSES, _MADE = -1, -2
"""Stand for the count of earlier treatments, and for any other column that no formula has."""


@dataclass
class Regressions:
    """Makes each regime's chains. ``models`` and the columns that ``bent`` are noted on the way.

    With ``as_ltmle`` every outcome is put on [0, 1] and has R's logistic regressions. Each
    period also has the ``further`` columns (k, N).
    """

    fits: PersonPeriods
    as_ltmle: bool
    further: Array
    models: dict[str, Model] = field(default_factory=dict)
    bent: set[int] = field(default_factory=set)
    _standardised: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @property
    def histories(self) -> Histories:
        return self.fits.histories

    @property
    def is_logistic(self) -> bool:
        return self.as_ltmle or self.histories.is_risk

    def scale(self, horizon: int) -> tuple[float, float]:
        """The origin and the unit of the outcome in the regressions."""
        y = self.histories.y[self.histories.rows(horizon)]
        y = y[~np.isnan(y)]
        if self.histories.is_risk or (self.as_ltmle and y.min() >= 0 and y.max() <= 1):
            return 0.0, 1.0
        origin, unit = (y.min(), np.ptp(y)) if self.as_ltmle else (y.mean(), y.std())
        return float(origin), float(unit or 1)

    @cached_property
    def _covariates(self) -> Array:
        """The outcome's columns of the period itself that no regime changes."""
        pool = self.histories.columns
        return np.setdiff1d(pool.at(0, pool.outcome), pool.varying)

    @cached_property
    def _totalled(self) -> Array:
        """The covariates whose totals the learners get: those that change, if they are few."""
        histories, pool = self.histories, self.histories.columns
        changing = [
            j
            for j in self._covariates
            if (pool.values[j] != pool.values[j, histories.subject]).any()
        ]
        return np.array(changing if len(changing) <= _MOST_MADE else [], dtype=np.int64)

    @cached_property
    def _totals(self) -> Array:
        """Sums over the periods before the last one, which no lag(x) holds: of each regime's
        treatment, of the observed one, and of the ``_totalled``."""
        histories = self.histories
        sums = np.vstack(
            [histories.assigned, histories.a, histories.columns.values[self._totalled]]
        )
        for rows in map(histories.rows, range(1, histories.length)):
            sums[:, rows] += sums[:, histories.previous[rows]]
        return sums[:, histories.previous[histories.previous]]

    @property
    def _own_totals(self) -> Array:
        return self._totals[len(self.histories.assigned) :]

    @property
    def older(self) -> Array:
        """(k, N): the totals of the treatment and of covariates, if the regressions lack them."""
        return self._own_totals if self.histories.is_stated else self.further[:0]

    def _columns(self, period: int) -> tuple[Array, Array, Array]:
        """The period's columns that vary; their values (1 + k, m), standardised, after an
        intercept; and their units."""
        if period not in self._standardised:
            histories, pool, rows = (
                self.histories,
                self.histories.columns,
                self.histories.rows(period),
            )
            columns = pool.at(period, pool.outcome)
            x = pool.values[columns, rows]
            if period > 1 and not histories.is_stated:
                columns = np.r_[columns, _DOSES, [_MADE] * len(self._totalled)].astype(np.int64)
                x = np.vstack([x, self._own_totals[:, rows]])
            if len(self.further):
                columns = np.append(columns, [_MADE] * len(self.further))
                x = np.vstack([x, self.further[:, rows]])
            means, units = units_of(x, np.ones(x.shape[1]))
            varies = np.isfinite(units)
            x = (x[varies] - means[varies, None]) / units[varies, None]
            with_ones = np.vstack([np.ones(x.shape[1]), x])
            self._standardised[period] = columns[varies], with_ones, units[varies]
        return self._standardised[period]

    def _stated(self, step: Step, regime: int) -> Regression:
        pool, rows, (columns, x, units) = (
            self.histories.columns,
            step.rows,
            self._columns(step.period),
        )
        varying = np.flatnonzero(np.isin(columns, [_DOSES, *pool.varying]))
        shift = np.empty((len(varying), x.shape[1]))
        for line, j, unit in zip(shift, columns[varying], units[varying], strict=True):
            if j == _DOSES:
                line[:] = self._totals[regime, rows] - self._own_totals[0, rows]
            else:
                line[:] = (
                    pool.under[regime, pool.varying.searchsorted(j), rows] - pool.values[j, rows]
                )
            line /= unit
        precisions = np.full(len(x), _STATED if self.is_logistic else 1e-7)
        precisions[0] = 0
        return Regression(
            x,
            1 + varying,
            shift,
            np.broadcast_to(0.0, (2, x.shape[1])),
            self.fits.weights[rows] * step.fitted,
            None if self.as_ltmle else precisions,
            self.is_logistic,
        )

    def _stacked(self, step: Step, z: Array, plain: Regression, role: str) -> Array | None:
        """The held-out links (2, m), unless the rows are too few. Splines join the lasso only if
        they bent on all rows, and trees only for the outcome itself: a later fit is smooth."""
        fits, columns = self.fits.on(step.rows, plain.x[1:], z), self._columns(step.period)[0]
        usable = np.flatnonzero(step.fitted)
        if fits is None or len(usable) < _FEWEST_FOR_A_STACK or np.ptp(z[usable]) < 1e-9:
            return None
        own = fits.of_rows
        if not own or not np.ptp(fits.labels[usable]):
            return None
        x = fits.columns(own)
        task = replace(fits.task(x, z, self.is_logistic), is_thorough=False)
        working = WorkingModel.of(screened(task.take(usable)))
        bent = working.in_task(working.clear_bends().columns)
        self.bent.update(int(j) for j in columns[own][bent] if j >= 0)
        has_trees = len(usable) >= _FEWEST_FOR_TREES and not step.carried.any()
        dropped = (TREES,) * (not has_trees) if bent else (TREES, SPLINES)
        learners = tuple(each for each in fits.default(working.task) if each.name not in dropped)
        moved = plain.x.copy()
        moved[plain.varying] += plain.shift
        under = replace(x, values=moved[1:][own])
        unseen = held_out_predictions(
            learners,
            working.narrowed(task),
            fits.labels,
            lambda observed, rows: [observed, under.take(rows)],
            step.fitted,
        )
        stack = stack_of(learners, unseen[0, usable], z[usable], task.weights[usable], convex=True)
        self.models[role] = replace(model_of(role, learners, stack), is_simplified=False)
        means = unseen @ stack.shares
        return logit(means.clip(1e-6, 1 - 1e-6)) if self.is_logistic else means

    def _with_products(self, step: Step, regression: Regression) -> Regression:
        """With the treatment times each present covariate, if those are few: the stack's linear
        learners give everyone one effect, and a rule treats those whose effect is their own."""
        pool, columns = self.histories.columns, self._columns(step.period)[0]
        own = 1 + np.flatnonzero(np.isin(columns, self._covariates))
        if pool.present not in columns or len(own) > _MOST_MADE:
            return regression
        assert regression.precisions is not None
        x, a = regression.x, 1 + columns.tolist().index(pool.present)
        shift = regression.shift[regression.varying == a]
        return replace(
            regression,
            x=np.vstack([x, x[a] * x[own]]),
            varying=np.append(regression.varying, len(x) + np.arange(len(own))),
            shift=np.vstack([regression.shift, shift * x[own]]),
            precisions=np.append(regression.precisions, [_PRODUCT] * len(own)),
        )

    def _learned(self, step: Step, z: Array, regime: int, role: str) -> Regression:
        """A stack's links are the offset of a GLM, which undoes its shrinking."""
        plain = self._stated(step, regime)
        crowding = _ROWS_FOR_A_COLUMN * len(plain.x) / step.fitted.sum()
        precisions = np.full(len(plain.x), _LEARNED + crowding**2)
        precisions[0] = 0
        if (links := self._stacked(step, z, plain, role)) is None:
            return replace(plain, precisions=precisions)
        return replace(
            plain,
            x=np.vstack([plain.x, links[0] - links[0].mean()]),
            varying=np.append(plain.varying, len(plain.x)),
            shift=np.vstack([plain.shift, links[1] - links[0]]),
            offsets=links,
            precisions=np.append(precisions, _SLOPE),
        )

    def chain(self, regime: int, horizon: int) -> Chain:
        """Learners get the responses of the untargeted fits, so that every g can share them."""
        histories, (origin, unit) = self.histories, self.scale(horizon)
        steps, plan = steps_to(horizon, histories, (histories.y - origin) / unit), histories.plan
        regressions, later = [], None
        for step in reversed(steps):
            if histories.is_stated:
                regressions.append(self._stated(step, regime))
                continue
            z, period = step.response(later), plan.periods[step.period]
            role = (
                f"outcome by {plan.periods[horizon]} if {plan.names[regime]}, "
                f"{'after' if step.is_onward and plan.is_event else 'in'} {period}"
            )
            own = self._with_products(step, self._learned(step, z, regime, role))
            regressions.append(own)
            later = own.mean(own.links(z)[1])
        return Chain(histories, self.fits.sample.weights, steps, regressions[::-1])
