"""What the outcome of subjects' periods depends on, and what moves only their treatment."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ctmle.core.sampling import SamplingDesign
from ctmle.engine.chain import Chain, Step
from ctmle.kernels.arrays import Array
from ctmle.learners.ridge import units_of

_ALONE, _IN_ONE_PERIOD, _TOGETHER = 2.0, 3.5, 0.05
"""Sizes of z, over all periods and in one; and the level of the other columns' joint test. Set on
the arena's tuning designs."""
_OLDER, _MODIFIED = 0.01, 0.05
"""The levels of the joint tests of an older past, and of the treatment's products."""
_STRONG = 0.02
"""The share of the treatment's remaining variance from which a column is worth leaving out of the
weights. A weaker one costs little there, and may be one of many faint confounders."""


class Relevance(NamedTuple):
    """The columns that the outcome ``depends_on``; and of the others, the ``instruments``.

    Its regressions ``miss_more`` if it also depends on an older past than any column holds, or if
    the treatment's effect varies in a way that they lack.
    """

    depends_on: Array
    instruments: Array
    miss_more: bool


def _noisy_responses(chains: Sequence[Chain]) -> Iterator[tuple[Step, Array, Array]]:
    """Each step's responses and residuals (R, m), with all later residuals added back.

    A fit is so smooth that the least of its chance coefficients would show in the step before.
    """
    surplus: Sequence[Array | None] = [None] * len(chains)
    by_step = zip(chains[0].steps, *(chain.links() for chain in chains), strict=True)
    for step, *links in reversed(list(by_step)):
        noisy = np.array([link.z for link in links])
        for own, later in zip(noisy, surplus, strict=True):
            if later is not None:
                own[step.carried] += later[step.source]
        surplus = [(own - link.fit) * step.fitted for own, link in zip(noisy, links, strict=True)]
        yield step, noisy, np.array(surplus)


def _matter(scores: Array, covariance: Array, level: float) -> bool:
    solved, _, rank, _ = np.linalg.lstsq(covariance, scores, 1e-9)
    return bool(rank and scores @ solved > chdtri(rank, level))


def _beyond(columns: Array, x: Array, inverse: Array, weights: Array) -> Array:
    """What the centred ``x`` leaves of each of the ``columns``, or 0 if that is only rounding."""
    means, units = units_of(columns, weights)
    left = (columns - means[:, None]) / units[:, None]
    left -= left * weights @ x.T @ inverse @ x
    return left * (left.std(axis=1, keepdims=True) > 1e-6)


def relevance(chains: Sequence[Chain], design: SamplingDesign, older: Array) -> Relevance:
    """By least squares on all of a period's columns, with each one's score summed over periods.

    ``older`` (k, N) sums up any past that the outcome's regressions lack.
    """
    histories, pool = chains[0].histories, chains[0].histories.columns
    count, n = len(pool.names), len(design.weights)
    (totals, strengths, sizes), curves = np.zeros((3, count)), np.zeros((count, n))
    found, of_older = np.zeros(count, dtype=bool), np.zeros((len(older), n))
    modifiers = np.setdiff1d(pool.at(0, np.arange(count)), pool.varying)
    of_products = np.zeros((len(modifiers), n))
    for step, responses, misfits in _noisy_responses(chains):
        columns, rows = pool.at(step.period, np.arange(count)), np.flatnonzero(step.fitted)
        if len(rows) < 2 * len(columns) + 10:
            continue
        subjects, x = histories.subject[step.rows][rows], pool.values[columns, step.rows][:, rows]
        weights, z = design.weights[subjects], responses[:, rows].mean(axis=0)
        means, units = units_of(x, weights)
        varies = np.isfinite(units)
        columns, x = columns[varies], (x[varies] - means[varies, None]) / units[varies, None]
        inverse = np.linalg.pinv(x * weights @ x.T, 1e-10, hermitian=True)
        partial, z = inverse @ x / np.diag(inverse)[:, None], z - np.average(z, weights=weights)
        residuals = (z - inverse @ (x @ (weights * z)) @ x) / np.sqrt(1 - (len(x) + 1) / len(z))
        scores, own = partial @ (weights * z), partial * residuals
        # A rare code's own residuals are unsteady, so they count at least as the others' do.
        variances = np.maximum(own**2, partial**2 * residuals.var()) @ weights**2
        found[columns] |= scores**2 > _IN_ONE_PERIOD**2 * variances + 1e-18
        totals[columns] += scores
        curves[np.ix_(columns, subjects)] += own
        sizes[columns] += len(rows)
        misfit, whole = misfits[:, rows].mean(axis=0), step.rows.start + rows
        if step.period > 1 and len(older):
            of_older[:, subjects] += _beyond(older[:, whole], x, inverse, weights) * misfit
        products = pool.values[np.ix_(modifiers, whole)] * histories.a[whole]
        of_products[:, subjects] += _beyond(products, x, inverse, weights) * misfit
        for k in np.flatnonzero(columns == pool.present):
            strengths[columns] += (
                len(rows) * inverse[k] ** 2 / (inverse[k, k] * np.diag(inverse)) - 1
            )
    covariance = n**2 * design.covariance(curves)
    found |= (sizes == 0) | (totals**2 > _ALONE**2 * np.diag(covariance) + 1e-18)
    found[pool.of_treatment_alone] = True
    found, others = _whole_terms(pool.terms, found), np.flatnonzero(~found)
    instruments = _whole_terms(pool.terms, strengths > _STRONG * sizes) & ~found
    if _matter(totals[others], covariance[np.ix_(others, others)], _TOGETHER):
        found = ~instruments
    miss_more = any(
        each.any() and _matter(each @ design.weights, n**2 * design.covariance(each), level)
        for each, level in ((of_older, _OLDER), (of_products, _MODIFIED))
    )
    return Relevance(np.flatnonzero(found), np.flatnonzero(instruments), miss_more)


def _whole_terms(terms: Sequence[str], mask: Array) -> Array:
    return np.isin(terms, np.array(terms)[mask])
