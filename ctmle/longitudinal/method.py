"""The method of ``ctmleLong``: the short sequence, in the weights' terms and their bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.models import Model
from ctmle.core.options import Settings
from ctmle.core.parallel import one_blas_thread, progress_bar
from ctmle.core.sample import Sample
from ctmle.core.setting import Setting
from ctmle.engine.chain import Chain
from ctmle.engine.choice import (
    CONSTANT,
    KEPT,
    Candidate,
    choose,
)
from ctmle.engine.relevance import Relevance, relevance
from ctmle.engine.targeting import Mean, plain, sandwiched
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.folds import PersonPeriods
from ctmle.longitudinal.following import Following
from ctmle.longitudinal.regressions import Regressions
from ctmle.longitudinal.weights import RegimeWeights, Weighting
from ctmle.port.search.problem import Candidates, Selection, Validation

_LTMLE_BOUND = 0.01
_MARGIN = 2.5
"""Times a bound's estimated bias, which misses the heaviest rows that a sample lacks. Set on the
arena's tuning designs."""


class Means(NamedTuple):
    """The regimes' ``values`` (R) at one time, their ``curves`` (R, n), and any ``unseen``
    variance."""

    values: Array
    curves: Array
    unseen: Array

    def against_the_first(self, regime: int) -> Candidate:
        """The first regime itself is judged alone."""
        contrasts = np.array([[1, 0], [0, 1], [-1, 1]] if regime else [[1, 0]])
        values, curves, unseen = (each[[0, regime]] for each in self)
        return Candidate(contrasts @ values, contrasts @ curves, unseen=contrasts**2 @ unseen)


@dataclass(frozen=True)
class LongFit:
    """The regimes' ``means`` (R, H) at the horizons, and their ``covariance`` (RH, RH).

    The errors are ``widening`` times those of the influence curves, of which ``influence`` (R, n)
    are the last horizon's. Of the candidate ``weights``, one was ``chosen``, and the
    ``last`` has every covariate and the looser bound.
    """

    problem: Setting
    means: Array
    covariance: Array
    influence: Array
    chosen: Weighting
    last: Weighting
    weights: RegimeWeights
    models: tuple[Model, ...]
    as_ltmle: bool
    widening: float = 1.0
    selection: Selection | None = None
    path: dict[str, Any] | None = None
    again: Callable[[Array, FoldSource], "LongFit"] | None = None


def _never_falling(risks: Array) -> Array:
    """Each horizon has regressions of its own, so a risk could fall by chance."""
    if (np.diff(risks) >= 0).all():
        return risks
    from sklearn.isotonic import isotonic_regression

    return np.array([isotonic_regression(each) for each in risks])


@dataclass(frozen=True)
class _Targeter:
    regressions: Regressions
    weights: RegimeWeights

    @property
    def _regimes(self) -> range:
        return range(len(self.regressions.histories.plan.names))

    def _mean(self, chain: Chain, regime: int, weighting: Weighting) -> Mean:
        inverse = self.weights.inverses(weighting, regime)[0]
        inverses = [inverse[int(s.is_onward), s.rows] * s.fitted for s in chain.steps]
        return (plain if self.regressions.as_ltmle else sandwiched)(chain, inverses)

    def means(self, chains: Sequence[Chain], weighting: Weighting) -> Means:
        """On the outcome's own scale."""
        design = self.regressions.fits.sample.design
        origin, unit = self.regressions.scale(chains[0].steps[-1].period)
        found = [self._mean(chain, regime, weighting) for regime, chain in enumerate(chains)]
        values, curves, spreads, unseen = map(np.array, zip(*found, strict=True))
        return Means(
            origin + unit * values, unit * design.finite(curves, spreads), unit**2 * unseen
        )

    def chains(self, horizon: int) -> list[Chain]:
        return [self.regressions.chain(regime, horizon) for regime in self._regimes]

    def at(self, horizon: int, weighting: Weighting) -> Means:
        histories, count = self.regressions.histories, len(self._regimes)
        if histories.plan.is_event and not np.nansum(histories.y[: histories.rows(horizon).stop]):
            n = self.regressions.fits.sample.n
            return Means(np.zeros(count), np.zeros((count, n)), np.zeros(count))
        return self.means(self.chains(horizon), weighting)


@dataclass(frozen=True)
class Longitudinal:
    """``as_ltmle`` gives the estimate and the influence curve of R's ltmle."""

    gbound: float | None
    collaborative: bool
    as_ltmle: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> LongFit:
        fits = PersonPeriods.of(sample, settings, source)
        histories, design = fits.histories, sample.design
        *earlier, horizon = histories.plan.horizons
        regimes = range(len(histories.plan.names))
        following = Following(fits, self.as_ltmle)
        weights = RegimeWeights(following, self.gbound or (_LTMLE_BOUND if self.as_ltmle else None))
        with one_blas_thread, progress_bar("Times", len(earlier) + 1) as advance:
            regressions = Regressions(fits, self.as_ltmle, following.bends)
            targeter = _Targeter(regressions, weights)
            chains = targeter.chains(horizon)

            def relevant() -> Relevance:
                own = relevance(chains, design, regressions.older)
                return own._replace(instruments=np.setdiff1d(own.instruments, [*regressions.bent]))

            sequence = weights.sequence(relevant if self.collaborative else None)
            tried = [targeter.means(chains, each) for each in sequence]
            advance()
            best, risk, widenings = self._choice(targeter, chains, sequence, tried)
            found = []
            for each in earlier:
                found.append(targeter.at(each, sequence[best]))
                advance()
        found.append(tried[best])
        means, covariance = np.array([each.values for each in found]).T, np.zeros(0)
        if sample.origin is None:
            curves = (each.curves[regime] for regime in regimes for each in found)
            covariance = design.covariance(curves) * widenings[best] ** 2
        fit = LongFit(
            Setting(sample, settings, source),
            _never_falling(means) if histories.plan.is_event else means,
            covariance,
            tried[best].curves,
            sequence[best],
            sequence[-1],
            weights,
            (*regressions.models.values(), *following.models()),
            self.as_ltmle,
            float(widenings[best]),
        )
        if not histories.is_stated:
            fit = replace(fit, again=lambda _, source: self(sample, settings, source))
        if len(sequence) == 1:
            return fit
        labels = tuple(each.label for each in sequence)
        effects = [each.against_the_first(regimes[-1]) for each in tried]
        path = {
            "g": labels,
            "estimate": [each.values[-1] for each in effects],
            "se": widenings * [design.variance(each.curves[-1]) ** 0.5 for each in effects],
            "risk": risk,
        }
        selection = Selection(
            best,
            labels[best],
            Validation(risk),
            Candidates.none,
            fits.labels,
            by="agreement",
            labels=labels,
        )
        return replace(fit, selection=selection, path=path)

    def _choice(
        self,
        targeter: _Targeter,
        chains: list[Chain],
        sequence: list[Weighting],
        tried: list[Means],
    ) -> tuple[int, Array, Array]:
        """Each regime's effect makes a choice, and the richest of those serves them all."""
        if self.as_ltmle:
            return 0, np.zeros(1), np.ones(1)
        weights, fits = targeter.weights, targeter.regressions.fits
        equal = tried[0] if sequence[0] is weights.equal else targeter.means(chains, weights.equal)
        undone, choices = _MARGIN * np.array(list(map(weights.undone, sequence))), []
        for regime in range(1, len(chains)) or [0]:
            base, *own = (each.against_the_first(regime) for each in (equal, *tried))
            biases = undone * np.abs([base.values[-1] - each.values[-1] for each in own])
            if len(own) > 1 and sequence[-2].cap == sequence[-1].cap:
                biases[-1] = biases[-2:].max()  # More covariates make the same bound bind more.
            own = [
                each._replace(bias=bias, is_exposed=weighting.label in (CONSTANT, KEPT))
                for each, bias, weighting in zip(own, biases, sequence, strict=True)
            ]
            choices.append(choose(own, fits.sample.design, is_rising=True))
        richest = max(reversed(choices), key=lambda each: each.best)
        return richest.best, richest.risk, np.max([each.widenings for each in choices], axis=0)
