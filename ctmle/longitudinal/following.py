"""The chance of each subject's own treatments, and of having been followed so far.

Only a regime's followers are weighted, and their treatments are the regime's. So one set of
chances serves every regime.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ctmle.core.histories import Histories
from ctmle.core.models import Model
from ctmle.core.terms import TermMatrix
from ctmle.engine.propensity import LearnedScores
from ctmle.engine.regression import FLAT_PRECISION
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import logistic_coefficients
from ctmle.learners.ridge import logistic_mode, units_of
from ctmle.longitudinal.folds import PersonPeriods

# All set on the arena's tuning designs
_STATED, _AFTER_A_STACK = FLAT_PRECISION, 4.0
"""Precisions for a column's unit. After a stack it is at least the number of columns."""
_FEWEST_FOR_A_STACK = 15
"""Rows of the rarer response."""


class Chances(NamedTuple):
    """(N) each: of a row's history up to its period's outcome, and of its going ``onward`` too."""

    within: Array
    onward: Array


class _Pooled(NamedTuple):
    """Learners on some ``rows`` of several periods. Their last column is the period."""

    rows: Array
    columns: Array
    scores: LearnedScores


@dataclass(frozen=True)
class _Node:
    """Something that happens or not, to the rows that are ``open`` to it."""

    role: str
    response: Array
    open: Array
    columns: Array


def _varying(response: Array, rows: Array, groups: Array) -> Array:
    """The ``rows`` whose group has both responses. The others' is certain, and needs no model."""
    count = groups.max() + 1
    ones, totals = (np.bincount(groups, each, count) for each in (rows & response, rows))
    return rows & ((ones > 0) & (ones < totals))[groups]


def chances_of(histories: Histories, treated: Array, seen: Array, stayed: Array) -> Chances:
    """From the chance of what happened to each row, given what came before."""
    is_lasting = histories.plan.is_event  # A final outcome may be missed and measured again.
    onward = histories.accumulated(treated * stayed * (seen if is_lasting else 1))
    before = np.where(histories.previous < 0, 1, onward[histories.previous])
    return Chances(before * treated * seen, onward)


def shares_following(histories: Histories, weights: Array, regime: int) -> Chances:
    """The chances of the regime's followers, if all had the same in each period."""
    follows, period = histories.follows[regime], histories.period

    def share(happened: Array, among: Array) -> Array:
        part, whole = (np.bincount(period, weights * each) for each in (happened & among, among))
        return np.divide(part, whole, np.ones(len(whole)), where=whole > 0)[period]

    so_far = (histories.previous < 0) | follows[histories.previous]
    return chances_of(
        histories,
        share(follows, so_far),
        share(histories.is_seen, follows),
        share(histories.continues, follows & histories.may_continue),
    )


@dataclass
class Following:
    """Each period has its own logistic regressions: R's glm, if ``as_ltmle``.

    Where the models are learned, those only recalibrate stacks that pool the periods.
    """

    fits: PersonPeriods
    as_ltmle: bool
    _given: dict[tuple[int, ...], Chances] = field(default_factory=dict)

    @property
    def histories(self) -> Histories:
        return self.fits.histories

    @cached_property
    def _last(self) -> Array:
        """(N): the treatment of the period before, or 2 in the first."""
        previous = self.histories.previous
        return np.where(previous < 0, 2, self.histories.a[previous]).astype(np.int64)

    @cached_property
    def _nodes(self) -> tuple[_Node, ...]:
        """If all who were treated go on, or none start, that is certain. R's glm finds so only if
        the last treatment is among its terms."""
        histories, pool, last = self.histories, self.histories.columns, self._last
        period, later = histories.period, last < 2
        alone = np.intersect1d(pool.treatment, pool.of_treatment_alone)
        has_last = any(np.array_equal(pool.values[j, later], last[later]) for j in alone)
        groups = 3 * period + last if has_last or not self.as_ltmle else period
        a, seen, stays = histories.a == 1, histories.is_seen, histories.continues
        return (
            _Node("treatment", a, _varying(a, period >= 0, groups), pool.treatment),
            _Node("lost during", seen, _varying(seen, histories.is_due, period), pool.censoring),
            _Node(
                "lost after", stays, _varying(stays, histories.may_continue, period), pool.censoring
            ),
        )

    @property
    def has_losses(self) -> bool:
        return any(node.open.any() for node in self._nodes[1:])

    def _pools(self, node: _Node) -> Iterator[tuple[str, Array]]:
        """Starting a treatment is one matter, and going on with it another."""
        if node.role != "treatment":
            yield f"censoring {node.role.removeprefix('lost ')} a period", node.open
            return
        for last, name in ((2, "at first"), (0, "started"), (1, "continued")):
            yield f"treatment {name}", node.open & (self._last == last)

    def _filled(self, columns: Array, rows: Array) -> Array:
        """Their values, with 0 for a lag that a row's period lacks."""
        pool = self.histories.columns
        exists = pool.depths[columns, None] <= self.histories.period[rows]
        return pool.values[np.ix_(columns, rows)] * exists

    @cached_property
    def _pooled(self) -> dict[str, dict[str, _Pooled]]:
        histories, pool = self.histories, self.histories.columns
        found: dict[str, dict[str, _Pooled]] = {node.role: {} for node in self._nodes}
        for node in () if histories.is_stated else self._nodes:
            for name, mask in self._pools(node):
                rows = np.flatnonzero(mask)
                response, period = node.response[rows] * 1.0, histories.period[rows]
                if min(response.sum(), len(rows) - response.sum()) < _FEWEST_FOR_A_STACK:
                    continue
                columns = pool.at(period[-1], node.columns)
                columns = columns[np.ptp(self._filled(columns, rows), axis=1) > 0]
                x = np.vstack([self._filled(columns, rows), period])
                x = x if period[0] < period[-1] else x[:-1]
                if len(columns) and (fits := self.fits.on(rows, x, response)).labels.any():
                    scores = LearnedScores(fits, ())
                    found[node.role][name] = _Pooled(rows, columns, scores)
        return found

    @cached_property
    def bends(self) -> Array:
        """(k, N): the knots and products that the learned treatment clearly follows.

        Pooled over the periods, they show long before one period's outcomes would show them.
        """
        period = self.histories.period
        found = [np.empty((0, len(period)))]
        for _, columns, scores in self._pooled["treatment"].values():
            if scores.working is None or not (splines := scores.working.clear_bends()).terms:
                continue
            x = np.vstack([self._filled(columns, np.arange(len(period))), period])
            own = TermMatrix.of_numbers(x[scores.fits.of_rows], scores.working.task.x.names)
            found.append(splines.basis(scores.working.features.of(own)))
        return np.vstack(found)

    def _offsets(self, node: _Node, columns: Array, is_full: bool) -> Array:
        """The stacks' held-out logits (N). Rows too few for a stack have their share's."""
        links = np.zeros(len(node.open))
        for name, mask in self._pools(node):
            if mask.any():
                links[mask] = logit(
                    np.average(node.response[mask], weights=self.fits.weights[mask])
                )
            if not self.histories.columns.covariate_terms(columns):
                continue
            if (pooled := self._pooled[node.role].get(name)) is not None:
                rows, among, scores = pooled
                width = len(scores.fits.sample.candidates.names)
                own = [k for k in range(width) if k >= len(among) or among[k] in columns]
                role = name if is_full else f"{name}, given the outcome's covariates"
                links[rows] = logit(scores.on(role, own).clip(1e-6, 1 - 1e-6))
        return links

    def _chance(self, node: _Node, given: Array | None) -> Array:
        """(N): of the response that each row had, ``given`` some of the columns or all."""
        histories, pool, chance = self.histories, self.histories.columns, np.ones(len(node.open))
        held = np.union1d(pool.kept, pool.of_treatment_alone)
        columns = node.columns
        if given is not None:
            columns = columns[np.isin(columns, np.union1d(held, given))]
        offsets = np.zeros(len(chance))
        if not histories.is_stated:
            offsets = self._offsets(node, columns, len(columns) == len(node.columns))
        for period, part in enumerate(map(histories.rows, range(histories.length))):
            if not len(rows := part.start + np.flatnonzero(node.open[part])):
                continue
            own, weights = pool.at(period, columns), self.fits.weights[rows]
            x, response = np.ones((1 + len(own), len(rows))), node.response[rows] * 1.0
            x[1:] = pool.values[own, part].compress(node.open[part], axis=1)
            if self.as_ltmle:
                coef = logistic_coefficients(x, response, weights)
            else:
                means, units = units_of(x[1:], weights)
                x[1:] = (x[1:] - means[:, None]) / units[:, None]
                firm = _STATED if histories.is_stated else max(_AFTER_A_STACK, len(own))
                precisions = np.append(0, np.where(np.isin(own, held), _STATED, firm))
                coef = logistic_mode(x, response, weights, precisions, offsets[rows])
            chance[rows] = expit((2 * response - 1) * (offsets[rows] + coef @ x))
        return chance

    def given(self, columns: tuple[int, ...]) -> Chances:
        """With some of the ``columns``, beside those kept and the treatments."""
        if columns not in self._given:
            (treatment, *losses), own = self._nodes, np.array(columns, dtype=int)
            rest = np.setdiff1d(treatment.columns, self.histories.columns.of_treatment_alone)
            is_full = np.isin(rest, own).all()
            treated = self.of_own_treatment if is_full else self._chance(treatment, own)
            self._given[columns] = chances_of(
                self.histories, treated, *(self._chance(node, own) for node in losses)
            )
        return self._given[columns]

    @cached_property
    def of_own_treatment(self) -> Array:
        """(N): the chance of the treatment that each row had, given all columns."""
        return self._chance(self._nodes[0], None)

    def models(self) -> list[Model]:
        """The stacks that have been fitted."""
        pools = (each for by_name in self._pooled.values() for each in by_name.values())
        return [model for each in pools for model in each.scores.fits.models.values()]
