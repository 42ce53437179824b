"""The steps that every estimator shares: read the call, run the method, infer, report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctmle.core.errors import InputError, solver_errors, warn, warn_unused
from ctmle.core.folds import FoldSource
from ctmle.core.options import Reporting, Settings
from ctmle.core.parallel import running_with
from ctmle.core.rng import RRandom, stream
from ctmle.core.sample import Sample
from ctmle.estimators.arguments import Arguments, Modelling
from ctmle.inference.bootstrap import Resamples, Statistic, bootstrap
from ctmle.inference.variance import infer
from ctmle.inputs.reader import read
from ctmle.inputs.request import Request, Variables, is_formula
from ctmle.kernels.arrays import Array
from ctmle.nuisance.learners import is_classifier
from ctmle.nuisance.scores import OneScore
from ctmle.results.assembly import assemble
from ctmle.results.result import Result
from ctmle.search.problem import Fit
from ctmle.targeting.estimands import ESTIMANDS

Method = Callable[[Sample, Settings, FoldSource], Fit]
"""An estimator proper. It must pickle, since a bootstrap sends it to other processes."""


@dataclass(frozen=True)
class Call:
    """An estimator's arguments, read and checked."""

    sample: Sample
    kept: Array
    settings: Settings
    reporting: Reporting
    rng: RRandom
    seeded: bool

    @classmethod
    def read(
        cls,
        arguments: Arguments,
        scores: Mapping[str, Any] | None = None,
        needs_candidates: bool = True,
    ) -> "Call":
        """Read an estimator's arguments. ``scores`` holds any propensity scores among its own."""
        settings, reporting = arguments.settings(), arguments.reporting()
        given, seed = arguments.variables, arguments.running.seed
        rng, learns = stream(seed), _check_initial_fit(given, arguments.modelling)
        if given.Q is not None:
            given = replace(given, Qform=None)
        request = Request(given, scores or {}, settings.binomial, needs_covariates=learns)
        call = cls(*read(request), settings, reporting, rng, seeded=seed is not None)
        call._check(needs_candidates, learns, selects=arguments.selecting is not None)
        return call

    @classmethod
    def read_with_score(cls, arguments: Arguments, g1W: Any) -> tuple["Call", OneScore]:
        """Read the call of an estimator whose ``g1W`` is one propensity score, or its learner."""
        if is_formula(g1W, arguments.variables.data):
            raise InputError("g1W takes scores or a learner. Give the propensity formula as A.")
        score = OneScore.read(g1W)
        if score.learner is None:
            return cls.read(arguments, {"g1W": g1W}, needs_candidates=False), score
        return cls.read(arguments), score

    def _check(self, needs_candidates: bool, learns: bool, selects: bool) -> None:
        sample, settings = self.sample, self.settings
        sample.check_variation()
        ESTIMANDS[settings.estimand].check(sample.y, sample.a)
        if needs_candidates or (learns and not sample.covariates.terms):
            sample.check_candidates()
        if learns and len(np.unique(sample.y)) > 2:
            for learner in filter(is_classifier, settings.learners):
                raise InputError(
                    f"{learner.name} in SL_library needs a binary outcome. Use a regressor."
                )
        if settings.binomial and settings.Qbounds not in (None, (0, 1)):
            warn("Qbounds is unused: with family='binomial', alpha bounds the outcome's fit.")
        if sample.folds is not None and settings.V not in (5, sample.folds.max() + 1):
            raise InputError(f"V={settings.V} but folds has {sample.folds.max() + 1}. Leave V out.")
        if selects and sample.folds is None and sample.n < settings.V:
            raise InputError(f"V={settings.V} folds need more than {sample.n} rows. Lower V.")

    def redraws_folds(self, search: str) -> bool:
        """Whether to replay R, which draws new folds in this search although it was given some."""
        if not (
            self.settings.rules.redraws_folds and self.seeded and self.sample.folds is not None
        ):
            return False
        warn(
            f"folds is unused: R's {search} ignores it, and with a seed we replay R. To use these "
            "folds, leave the seed out or pass algorithm='paper'."
        )
        return True

    def resamples(self, statistic: Statistic) -> Resamples | None:
        """The bootstrap of ``statistic``, if one was asked for."""
        if self.reporting.variance != "bootstrap":
            return None
        return bootstrap(statistic, self.sample, self.rng, self.reporting)

    def run(self, method: Method, name: str = "C-TMLE") -> Result:
        """Estimate with ``method``."""
        reporting = self.reporting
        if reporting.verbose:
            print(f"{name} on {self.sample.n} rows, {len(self.sample.candidates.terms)} terms")
        with solver_errors(), running_with(reporting.n_jobs, reporting.progress):
            fit = method(self.sample, self.settings, FoldSource(self.rng))
            resamples = self.resamples(partial(_estimate, method, self.settings))
            result = assemble(
                name, fit, infer(fit, reporting.variance, resamples), self.kept, reporting
            )
        for message in fit.warnings:
            warn(message)
        self.warn_of_positivity(fit.final.g)
        if reporting.verbose:
            print(result.path.to_string())
        return result

    def warn_of_positivity(self, g: Array) -> None:
        """Warn when over a tenth of the propensity scores were bounded."""
        gbound = self.settings.gbound
        share = np.mean((g <= gbound) | (g >= 1 - gbound))
        if share > 0.1:
            advice = (
                "The bootstrap allows for their variance, but not for the bias of bounding them."
                if self.reporting.variance == "bootstrap"
                else "variance='bootstrap' gives one that covers better."
            )
            warn(
                f"{share:.0%} of the selected propensity scores sit at gbound={gbound:g}: the arms "
                f"overlap poorly (positivity), and the interval may be too narrow. {advice}"
            )


def _check_initial_fit(given: Variables, modelling: Modelling) -> bool:
    """Check the arguments that choose the initial fit. True if it is left to the learners."""
    has_formula, library = is_formula(given.Y, given.data), modelling.SL_library
    for rival, value in (("Q", given.Q), ("Qform", given.Qform)):
        if has_formula and value is not None:
            raise InputError(
                f"The formula for Y and {rival} both give the outcome's fit. Give one."
            )
    if given.Q is not None:
        warn_unused(
            "Q is the initial fit", Qform=given.Qform, SL_library=library, cvQinit=modelling.cvQinit
        )
    elif has_formula or given.Qform is not None:
        warn_unused("the outcome formula gives the initial fit", SL_library=library)
    return not has_formula and given.Q is None and given.Qform is None


def _estimate(method: Method, settings: Settings, sample: Sample, source: FoldSource) -> Array:
    ESTIMANDS[settings.estimand].check(sample.y, sample.a)
    fit = method(sample, settings, source)
    return np.array(fit.problem.contrast(fit.final))
