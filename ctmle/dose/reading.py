"""Reading a dose or a factor, and the regimes that are asked of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctmle.core.cautions import Code
from ctmle.core.dosing import FEWEST_ROWS, Assignment, Dosing
from ctmle.core.errors import InputError, listing, warn
from ctmle.core.histories import Plan
from ctmle.core.question import Question
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.dose.curve import Curve, checked_points, default_points
from ctmle.formula.coding import Coding
from ctmle.formula.columns import has_gaps
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.lags import Past
from ctmle.formula.own_rows import check_own_rows
from ctmle.inference.determination import determining_terms
from ctmle.inputs.arms import Arms
from ctmle.inputs.derived import refuse_a_copy
from ctmle.inputs.indicators import flag_name
from ctmle.inputs.regimes import Regime, check_distinct, read_regimes, read_rules
from ctmle.inputs.request import ScopedTerms
from ctmle.inputs.sources import Sources
from ctmle.inputs.treatment import Treatment
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import stacked

_AS_FACTOR = ("factor", "as.factor", "C", "ordered", "relevel")


@dataclass(frozen=True)
class Readout:
    """The regimes of the ``plan`` are sums, by ``reading``, of those of the sample's dosing.

    Those start with the nodes of any ``curve``, which for a factor are its ``labels``' codes. A
    regime that is one dose or level has that among the ``points``, and a rule NaN.
    """

    plan: Plan
    reading: Array
    curve: Curve | None
    points: Array
    labels: tuple[Any, ...]

    @property
    def count(self) -> int:
        """Of the nodes."""
        return 0 if self.curve is None else len(self.curve.nodes)


class DoseReader(Arms):
    """After ``read``, it has what was ``asked``."""

    def __init__(self, at: Any, regimes: Any) -> None:
        if at is not None and regimes is not None:
            raise InputError(
                "at and regimes both say what to estimate. Give one; a regime may be a dose."
            )
        self._at, self._regimes = at, regimes

    def of(self, sources: Sources) -> "DoseReader":
        self.sources, own = sources, sources.treatment
        table = sources.data.table
        is_named = own.names or (table is not None and "A" in table)
        self._name = own.names[0] if len(own.names) == 1 else own.text if is_named else "A"
        self._rules = {} if self._regimes is None else read_rules(self._regimes)
        models = filter(None, (sources.candidates, sources.learners_see, sources.regression))
        modelled = {self._name, *(name for each in models for name in each.terms.names())}
        for argument, terms in self._rules.items():
            sources.refuse(argument, terms.names(), sources.outcome)
            sources.with_treatment(argument, terms, sources.data, own.names)
            for name in (
                name for name in dict.fromkeys(terms.names()) if name in sources.data.used
            ):
                if sources.request.given.missing == "indicator" and has_gaps(
                    sources.data.used[name]
                ):
                    raise InputError(
                        f"{argument} reads {name!r}, which has gaps. A filled value must not "
                        "decide a treatment: fill them yourself, or pass missing='drop'."
                    )
                if name not in modelled:
                    warn(
                        Code.CODING,
                        f"{argument} reads {name!r}, which is no covariate. Add it to those of A: "
                        "the estimate is wrong if it bears on the outcome.",
                    )
        return self

    def _under(self, evaluate: Evaluator, codes: Array, names: Any, argument: str) -> Evaluator:
        """``evaluate``, had the treatment of these ``names`` been ``codes``."""
        left = self.sources.treatment.left
        if names and left and left.kind != "name" and left.function not in _AS_FACTOR:
            raise InputError(
                f"{argument} reads {listing(names)}, but the treatment is {left.text!r}. Store "
                "that as a column, and use it in both."
            )
        own = self.treatment.setting(evaluate, codes).assigned[self.treatment.name]
        return replace(evaluate, assigned=dict.fromkeys(names, own))

    def _assigned(self, regime: Regime) -> Assignment:
        evaluate, codes = self.sources.data.evaluator(self.keep), self.treatment.codes
        period, rule = np.zeros(len(codes), dtype=int), regime.rule
        names = {self._name, *self.sources.treatment.names}.intersection(
            rule.names() if rule else ()
        )
        past = Past(period, period - 1, self.treatment.name)
        if rule is not None:
            alone = replace(evaluate, past=past)
            check_own_rows(
                regime.argument, [rule], self._under(alone, codes, names, regime.argument)
            )
            refuse_a_copy(regime.argument, rule, evaluate.columns, self.treatment)
        found = regime.assigned(
            self.treatment,
            codes,
            past,
            lambda own: self._under(evaluate, own, names, regime.argument)(rule),  # type: ignore[arg-type]
        )
        regime.check_has_influence(found, self.treatment, "or read the curve, with at=")
        return found

    def _listed(self) -> tuple[list[Regime], tuple[Any, ...]]:
        """The regimes, and their keys if they are the levels or some doses."""
        treatment, at = self.treatment, self._at
        if self._regimes is not None:
            return read_regimes(self._regimes, treatment, (1, 1)), ()
        if treatment.kind == "factor" and at is not None:
            raise InputError(
                f"at is for a dose, and {treatment.name!r} is a factor, whose every level gets its "
                "mean. Leave at out, or name some levels in regimes."
            )
        if at is None:
            points = (
                default_points(treatment.codes) if treatment.levels is None else treatment.levels
            )
        elif len(set(points := checked_points("at", at, treatment.codes, treatment.name))) < len(
            points
        ):
            raise InputError("at has a dose twice. Give each once.")
        keys = tuple(map(treatment.value_of, points))
        names = [key if isinstance(key, str) else f"{key:.10g}" for key in keys]
        return [Regime(*each) for each in zip(names, points[:, None], strict=True)], keys

    def read(self, keep: Array) -> Array:
        column = self.sources.treatment.column(self.sources.data, keep)
        self.keep, self.treatment = keep, Treatment.of_several(str(self._name), column)
        treatment, (regimes, keys) = self.treatment, self._listed()
        doses, n = treatment.codes, len(column)
        points = np.array([np.nan if k.by_period is None else k.by_period[0] for k in regimes])
        is_rule, curve = np.isnan(points), None
        for regime in (k for k, own in zip(regimes, is_rule, strict=True) if not own and not keys):
            checked_points(regime.argument, regime.by_period, doses, treatment.name)
        own = [
            self._assigned(regime) if is_one else Assignment(np.broadcast_to(point, n))
            for regime, is_one, point in zip(regimes, is_rule, points, strict=True)
        ]
        check_distinct(regimes * (not keys), own * (not keys), "")
        reading, nodes = np.eye(len(regimes))[:, is_rule], []
        if not is_rule.all():
            curve = Curve.of(doses) if treatment.levels is None else Curve(treatment.levels)
            at_nodes = curve.reading(np.nan_to_num(points)) * ~is_rule[:, None]
            reading = np.hstack([at_nodes, reading])
            nodes = [Assignment(np.broadcast_to(each, n)) for each in curve.nodes]
        rules = [each for each, is_one in zip(own, is_rule, strict=True) if is_one]
        self._dosing = Dosing(doses, treatment.levels, (*nodes, *rules))
        names, described = zip(
            *((k.name, k.described(treatment, False)) for k in regimes), strict=True
        )
        plan = Plan(names, described, ("1",), np.ones(1, dtype=int), "", (0,), False, keys)
        self.asked = Readout(
            plan, reading, curve, points, treatment.labels * (treatment.kind == "factor")
        )
        return (doses > min(np.median(doses), np.unique(doses)[-2])) * 1.0

    def question(self) -> Question:
        sources, rules = self.sources, self.asked.plan.rules
        names = (
            self._name if sources.treatment.names else sources.treatment.text,
            sources.outcome.text,
        )
        return Question(*names, rules[-1], rules[0], subset=sources.study.subset_text)

    def design(self, model: ScopedTerms) -> OutcomeDesign:
        """Only the outcome's is needed under the regimes."""
        if not model.terms.intercept:
            raise InputError(f"{model.argument} always has an intercept. Remove '- 1' or '0 +'.")
        names, doses = model.treatment_names, self._dosing.values
        evaluate = model.scope.evaluator(self.keep)
        coding = Coding(
            model.argument, model.terms, self._under(evaluate, doses, names, model.argument)
        )
        observed, changing = coding.matrix(), coding.terms_with(names)
        is_outcome = model is self.sources.regression
        versions = [each.given for each in self._dosing.regimes] if is_outcome else [doses]
        under = [coding.changed(changing, self._under(evaluate, k, names, "")).T for k in versions]
        return OutcomeDesign(
            stacked([np.ones(len(doses)), observed.values]).T,
            ("Intercept", *observed.names),
            1 + np.array(observed.columns_of(changing), dtype=int),
            np.array(under),
            observed.terms,
        )

    def _with_flags(self, sample: Sample) -> OutcomeDesign | None:
        """A stated outcome gets the flag of each covariate of its own that was filled."""
        design, model, x = sample.outcome_design, self.sources.regression, sample.candidates
        if design is None or model is None:
            return None
        flags = set(map(flag_name, model.terms.names())).difference(design.names)
        if not (own := [j for j, name in enumerate(x.names) if name in flags]):
            return design
        names = (*design.names, *(x.names[j] for j in own))
        return replace(design, observed=stacked([design.observed.T, x.values[own]]).T, names=names)

    def completed(self, sample: Sample) -> Sample:
        dosing, name = self._dosing, self.treatment.name
        if copies := determining_terms(sample.candidates, dosing.values):
            raise InputError(
                f"The treatment {name!r} can be computed from {listing(copies)}, so no two people "
                "who are alike differ in it. Leave out every covariate that is made from it."
            )
        for code in () if dosing.levels is None else dosing.levels:
            if (count := np.count_nonzero(sample.observed & (dosing.values == code))) < FEWEST_ROWS:
                raise InputError(
                    f"Only {count} rows with {name} = {self.treatment.value_of(code)!r} have an "
                    "outcome, too few for a level. Merge it with another, or leave its rows out."
                )
        rules = (
            k
            for k, own in zip(self.asked.plan.names, self.asked.points, strict=True)
            if np.isnan(own)
        )
        for rule, own in zip(rules, dosing.regimes[self.asked.count :], strict=True):
            if not (dosing.agrees(own) & sample.observed).any():
                raise InputError(
                    f"No row has a treatment that the regime {rule!r} would give it, so the data "
                    "say nothing of it. Choose another."
                )
        return replace(sample, dosing=dosing, outcome_design=self._with_flags(sample))
