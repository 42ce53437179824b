"""The method of ``ctmleDose``: the engine's chain, with one link and a regime for each dose."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Learner, Settings
from ctmle.core.parallel import one_blas_thread, progress_bar
from ctmle.core.sample import Sample
from ctmle.core.setting import Setting
from ctmle.dose.models import LearnedModels, Models, StatedModels
from ctmle.dose.reading import Readout
from ctmle.engine.candidates import CONSTANT, Candidate
from ctmle.engine.chain import Link
from ctmle.engine.choice import Trial, choose, effects_of, guiding
from ctmle.engine.cross_fitted import CrossFitted, even_folds
from ctmle.engine.estimation import Estimation
from ctmle.engine.interval import covariance_of, variance_before_the_step
from ctmle.engine.ratios import TreatmentModel, dose_basis
from ctmle.engine.targeting import Fluctuation, Mean, mean_of, targeted
from ctmle.engine.weights import least_chance
from ctmle.kernels.arrays import Array

_ROUGHER = 2


@dataclass(frozen=True)
class DoseWeights:
    """One candidate's. A treatment's ``model`` is None where the weights are equal."""

    sample: Sample
    asked: Readout
    model: TreatmentModel | None
    p_observed: Array
    gbound: float | None
    size: int

    @property
    def has_curve(self) -> bool:
        """Whether the first regimes are an amount's nodes, which share one set of weights."""
        return bool(self.asked.count) and self.sample.dosing.levels is None  # type: ignore[union-attr]

    @cached_property
    def basis(self) -> Callable[[Array], Array]:
        return dose_basis(self.sample.dosing.values, self.size)  # type: ignore[union-attr]

    def of(self, regime: int) -> tuple[Array, Array]:
        """(n) each: the weights of those with an outcome, and the same before they were bounded."""
        sample, dosing = self.sample, self.sample.dosing
        assert dosing is not None
        is_node, own = self.has_curve and regime < self.asked.count, dosing.regimes[regime]
        follows = sample.observed & (is_node or dosing.agrees(own))
        share = sample.design.mean(follows)
        if self.model is None:
            ratios = follows / sample.design.mean(is_node | dosing.agrees(own)).clip(1e-300)
        else:
            ratios = follows * (self.model.stabilised() if is_node else self.model.ratio(own))
        ratios = ratios / self.p_observed.clip(1e-100)
        return np.minimum(ratios, 1 / (self.gbound or least_chance(sample.n, share))), ratios

    def means(self, links: Iterator[Link], gaps: Array | None = None) -> Iterator[Mean]:
        """A curve is fluctuated once, along its spline.

        Any ``gaps`` (R) get how far a rougher spline would move it, which tells of its smoothing.
        """
        sample, dosing, count = self.sample, self.sample.dosing, self.asked.count * self.has_curve
        assert dosing is not None
        bases = [self.basis] if count else []
        if count and gaps is not None:
            bases.append(dose_basis(dosing.values, self.size + _ROUGHER))
        for k, link in enumerate(islice(links, len(dosing.regimes))):
            if k >= count:
                yield targeted([link], [self.of(k)[0]], sample.weights)
                continue
            if not k:
                ratios, z = self.of(k)[0], link.step.own
                fluctuations = [Fluctuation(link, ratios, z, each(dosing.values)) for each in bases]
            fits = [
                each.at(link, basis(dosing.regimes[k].given[:1])[:, 0])
                for each, basis in zip(fluctuations, bases, strict=True)
            ]
            if gaps is not None:
                gaps[k] = sample.design.mean(fits[1].under - fits[0].under)
            yield mean_of([link], fits[:1], sample.weights)


@dataclass(frozen=True, kw_only=True)
class DoseFit(Estimation):
    """Its values are of the sample's regimes, and ``weights`` are the full candidate's."""

    weights: DoseWeights
    is_flat: bool
    left_out: list[int]


@dataclass(frozen=True)
class Doses:
    asked: Readout
    outcome_library: tuple[Learner, ...]
    treatment_library: tuple[Learner, ...]
    gbound: float | None
    collaborative: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> DoseFit:
        setting = Setting(sample, settings, source)
        with one_blas_thread:
            if sample.outcome_design is not None:
                return self._fit(setting, StatedModels(sample, self.asked, settings.binomial), None)
            labels = even_folds(sample, settings, source) if sample.folds is None else sample.folds
            fits = CrossFitted(sample, settings, source, sample.checked_folds(labels))
            libraries = self.outcome_library, self.treatment_library
            return self._fit(setting, LearnedModels(fits, self.asked, *libraries), labels)

    def _effects(self) -> Array:
        effects = effects_of(len(self.asked.reading)) @ self.asked.reading
        if self.asked.plan.keys and not self.asked.labels:
            return effects[guiding(len(effects))]
        return effects

    def _fit(self, setting: Setting, models: Models, folds: Array | None) -> DoseFit:
        sample, design, dosing = setting.sample, setting.sample.design, setting.sample.dosing
        assert dosing is not None
        sequence, trials, by_label = models.candidates(self.collaborative), [], {}

        gaps = np.zeros(len(dosing.regimes))

        def weights_of(candidate: Candidate) -> DoseWeights:
            model = None
            if candidate.label != CONSTANT:
                model = TreatmentModel(dosing, models.indexes(candidate), design.weights)
            return DoseWeights(
                sample, self.asked, model, models.p_observed, self.gbound, models.size
            )

        with progress_bar("Candidates", len(sequence)) as advance:
            for each in sequence:
                if each.label not in by_label:
                    by_label[each.label] = weights_of(each)
                means = by_label[each.label].means(
                    models.links(each.size), gaps if each is sequence[-1] else None
                )
                trials.append(Trial.of(means, design, models.origin, models.unit))
                advance()
        verdict, full = choose(trials, self._effects(), design), trials[-1]
        values, chosen = (
            verdict.mixed([k.values for k in trials]),
            by_label[sequence[verdict.best].label],
        )
        # An amount's regimes weight the same rows, so what their variances lack goes together.
        shape = (1, -1) if dosing.levels is None else (-1, 1)
        shortfall, shift = full.shortfall.reshape(shape), values - full.values
        covariance = covariance_of(design.covariance(full.curves), shortfall, shift)
        covariance += models.unit**2 * np.outer(gaps, gaps)
        return DoseFit(
            problem=setting,
            values=values[:, None],
            covariance=covariance,
            df=verdict.df,
            influence=self.asked.reading[[0, -1]] @ full.curves,
            models=tuple(models.records.values()),
            candidates=sequence,
            verdict=verdict,
            full_variance=variance_before_the_step(self._effects()[-1], covariance, shift),
            folds=folds,
            again=None if folds is None else lambda _, own: self(sample, setting.settings, own),
            weights=by_label[sequence[-1].label],
            is_flat=chosen.model is None or not np.ptp(chosen.model.indexes, axis=1).any(),
            left_out=models.left_out,
        )
