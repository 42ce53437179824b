"""The steps that every estimator shares: read the call, run the method, infer, report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctmle.arrays import Array
from ctmle.errors import InputError, warn, warn_unused
from ctmle.inference.bootstrap import Resamples, Statistic, bootstrap
from ctmle.inputs.folds import FoldSource
from ctmle.inputs.reader import read
from ctmle.inputs.request import Request, is_formula
from ctmle.inputs.sample import Sample
from ctmle.nuisance.scores import OneScore
from ctmle.parallel import running_with
from ctmle.results.assembly import assemble
from ctmle.results.result import Result
from ctmle.rng import RRandom, stream
from ctmle.search.problem import Fit
from ctmle.settings import Reporting, Settings, read_reporting, read_settings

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
        given: Mapping[str, Any],
        supplied: Mapping[str, Any] | None = None,
        needs_candidates: bool = True,
    ) -> "Call":
        """Read an estimator's ``locals()``. ``supplied`` holds any propensity scores among them."""
        settings, reporting = read_settings(given), read_reporting(given)
        rng = stream(given["seed"])
        learns = _check_initial_fit(given)
        predictions = {"Q": given["Q"], **(supplied or {})}
        request = Request(
            **{name: given[name] for name in ("Y", "A", "W", "Wg")},
            Qform=given["Qform"] if given["Q"] is None else None,
            data=given["data"],
            folds=given.get("folds"),
            treated=given["treated"],
            supplied={name: value for name, value in predictions.items() if value is not None},
            missing=given["missing"],
            binary_outcome=settings.binomial,
            needs_covariates=learns,
        )
        call = cls(*read(request), settings, reporting, rng, seeded=given["seed"] is not None)
        call._check(needs_candidates, learns, selects="V" in given)
        return call

    @classmethod
    def read_with_score(cls, given: Mapping[str, Any]) -> tuple["Call", OneScore]:
        """Read the call of an estimator whose ``g1W`` is one propensity score, or its learner."""
        if is_formula(given["g1W"], given["data"]):
            raise InputError("g1W takes scores or a learner. Give the propensity formula as A.")
        score = OneScore.read(given["g1W"])
        if score.learner is None:
            return cls.read(given, {"g1W": given["g1W"]}, needs_candidates=False), score
        return cls.read(given), score

    def _check(self, needs_candidates: bool, learns: bool, selects: bool) -> None:
        sample, settings = self.sample, self.settings
        sample.check_variation()
        settings.estimand.check(sample.y, sample.a)
        if needs_candidates or (learns and not sample.covariates.terms):
            sample.check_candidates()
        if learns and len(np.unique(sample.y)) > 2:
            for learner in (each for each in settings.learners if each.is_classifier):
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
        with running_with(reporting.n_jobs, reporting.progress):
            fit = method(self.sample, self.settings, FoldSource(self.rng))
            resamples = self.resamples(partial(_estimate, method, self.settings))
            result = assemble(name, fit, self.kept, reporting, resamples)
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


def _check_initial_fit(given: Mapping[str, Any]) -> bool:
    """Check the arguments that choose the initial fit. True if it is left to the learners."""
    has_formula = is_formula(given["Y"], given["data"])
    for rival in ("Q", "Qform"):
        if has_formula and given[rival] is not None:
            raise InputError(
                f"The formula for Y and {rival} both give the outcome's fit. Give one."
            )
    if given["Q"] is not None:
        unused = {name: given[name] for name in ("Qform", "SL_library", "cvQinit")}
        warn_unused("Q is the initial fit", **unused)
    elif has_formula or given["Qform"] is not None:
        warn_unused("the outcome formula gives the initial fit", SL_library=given["SL_library"])
    return not has_formula and given["Q"] is None and given["Qform"] is None


def _estimate(method: Method, settings: Settings, sample: Sample, source: FoldSource) -> Array:
    settings.estimand.check(sample.y, sample.a)
    fit = method(sample, settings, source)
    return np.array(fit.problem.contrast(fit.final))
