"""Computing the ``Sample`` of a table with a row for each subject and period."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, one_analysis, warn
from ctmle.core.histories import Histories, Plan
from ctmle.core.provenance import Provenance
from ctmle.core.question import Question
from ctmle.core.sample import Sample
from ctmle.core.terms import TermMatrix
from ctmle.formula import columns
from ctmle.formula.algebra import Product, Terms, expand
from ctmle.formula.evaluation import Environment, Evaluator, may_fill_gaps
from ctmle.formula.lags import readings
from ctmle.formula.syntax import Node, name_node, parse
from ctmle.inputs import described
from ctmle.inputs.design import check_weights_known, design_of_rows, warn_of_weak_design
from ctmle.inputs.endings import read_endings
from ctmle.inputs.keep import kept_products
from ctmle.inputs.long_terms import Pool, depth, lag_node
from ctmle.inputs.panel import Panel, places
from ctmle.inputs.regimes import Regime, read_regimes
from ctmle.inputs.request import Variables, is_formula
from ctmle.inputs.scope import Scope
from ctmle.inputs.sources import censoring_formula, check_is_a_table
from ctmle.inputs.subjects import study_of_subjects
from ctmle.inputs.tables import Aligner
from ctmle.kernels.arrays import Array

_OF_OUTCOME, _OF_TREATMENT = "The outcome formula", "The treatment formula"


@dataclass(frozen=True)
class Layout:
    """What ``ctmleLong`` is told of its table and its question, as the caller gave it."""

    subject: Any
    period: Any
    outcome: Any
    cause: Any
    regimes: Any
    times: Any


def _sides(argument: str, value: Any, data: Any, example: str) -> tuple[str, Node | None]:
    """A column's name, and any right side."""
    if not isinstance(value, str):
        raise InputError(f"{argument} must be text, such as {example!r}, with the table as data=.")
    if not is_formula(value, data):
        return value, None
    left, right = parse(value)
    if left.kind != "name":
        raise InputError(
            f"The left side of {argument} must be a column's name, not {left.text!r}. Compute it "
            "in data first."
        )
    return left.value, right


def _treatment(name: str, column: pd.Series, panel: Panel) -> pd.Series:
    label = f"The treatment {name!r}"
    panel.complete(label, column, "Fill it in, or drop the subject's rows from there on.")
    panel.refuse(
        ~column.isin((0, 1)).to_numpy(dtype=bool),
        lambda who, when, row: (
            f"{label} is {column.iloc[[row]].tolist()[0]!r} for {who} at {when}. It must be 0 or "
            "1: recode it."
        ),
    )
    return pd.Series((column == 1).to_numpy(dtype=float))


class _Reader:
    def __init__(self, given: Variables, layout: Layout) -> None:
        self.given, self.layout = given, layout
        if given.data is None:
            raise InputError("ctmleLong needs data=, with a row for each subject and period.")
        check_is_a_table(given.data)
        aligner, self.environment = Aligner(), Environment.of_caller()
        self.table = aligner.table("data", given.data)
        self.scope = Scope(self.table, self.environment, aligner)
        self.y, self.y_right = _sides("Y", given.Y, given.data, "died")
        self.a, a_right = _sides("A", given.A, given.data, "statin ~ .")
        outcome = self.scope.column("Y", self.y)
        self.scope.use_columns("A", [self.a])
        if a_right is None:
            raise InputError(
                f"A must list the treatment's covariates, as in '{self.a} ~ .'. For none, write "
                f"'{self.a} ~ lag({self.a})'."
            )
        self.a_right, whole = a_right, Panel.read(layout.subject, layout.period, self.scope)
        if len({self.y, self.a, *whole.names}) < 4:
            raise InputError("Y, A, subject and period must be four different columns.")
        self.study = study_of_subjects(given.sampling, whole, self.table, aligner, self.environment)
        endings = read_endings(
            f"the outcome {self.y!r}", whole.column(outcome), whole, layout.outcome, layout.cause
        )
        self.regimes = read_regimes(
            layout.regimes,
            len(whole.periods),
            partial(self._check_reading, is_repeated=endings.is_repeated, has_treatment=False),
        )
        self.horizons = self._horizons(whole)
        self.keep = self.study.wanted("raise")[0]
        self.panel, rows = whole.only(self.keep, self.horizons[-1] + 1)
        self.endings = endings._replace(y=endings.y[rows], ended=endings.ended[rows])

    def _horizons(self, panel: Panel) -> list[int]:
        times, length = self.layout.times, len(panel.periods)
        if times is None:
            return [length - 1]
        is_all = isinstance(times, str) and times == "all"
        return list(range(length)) if is_all else places("times", times, panel.periods)

    def _check_reading(
        self, argument: str, name: str, lag: int, is_repeated: bool, has_treatment: bool
    ) -> None:
        if name == self.a and not (lag or has_treatment):
            raise InputError(
                f"{argument} reads the present treatment {name!r}, which is not known before it is "
                f"given. For that of the period before, write lag({name})."
            )
        if name == self.y and not (lag and is_repeated):
            advice = (
                f"For that of the period before, write lag({name})."
                if is_repeated
                else "Remove it: only an outcome that is measured anew in every period has a lag."
            )
            raise InputError(
                f"{argument} reads the outcome {name!r}, which comes after the treatment. {advice}"
            )
        if name == self.panel_names[0]:
            raise InputError(f"{argument} reads the subject {name!r}, an identifier. Remove it.")

    @property
    def panel_names(self) -> tuple[str, str]:
        return self.layout.subject, self.layout.period

    def _dot(self) -> list[Node]:
        """The covariates, the last values of those that change, and the last treatment."""
        taken = {self.y, self.a, *self.panel_names, *self.study.taken}
        names = [name for name in self.table.names if name not in taken]
        changing = [n for n in names if self.panel.changes(self.panel.column(self.table[n])).any()]
        changing += [self.y] * self.endings.is_repeated
        return [*map(name_node, names), *map(lag_node, [*changing, self.a])]

    def _terms(self, argument: str, right: Node, has_treatment: bool) -> Terms:
        if any(node.kind == "dot" for node in right.walk()):
            right = _with_dot(right, [name_node(self.a)] * has_treatment + self._dot())
        terms = expand(right, ())
        if not terms.intercept:
            raise InputError(f"{argument} always has an intercept. Remove '- 1' or '0 +'.")
        return self._used(argument, terms, has_treatment)

    def _used(self, argument: str, terms: Terms, has_treatment: bool) -> Terms:
        """Checked, and without the lags that no period has."""
        for name, lag in (each for node in terms.variables() for each in readings(node)):
            self._check_reading(argument, name, lag, self.endings.is_repeated, has_treatment)
        self.scope.use(argument, terms)
        length = len(self.panel.periods)
        return replace(terms, products=tuple(p for p in terms.products if depth(p) < length))

    def _models(self) -> tuple[dict[str, Terms], list[Product]]:
        """Each formula's terms by its argument, and those to keep."""
        of_treatment, keep = self._terms(_OF_TREATMENT, self.a_right, False), self.given.keep
        kept = [] if keep is None else kept_products(keep, of_treatment)
        known = set(map(frozenset, of_treatment.products))
        added = Terms(tuple(each for each in kept if frozenset(each) not in known))
        products = of_treatment.products + self._used("keep", added, False).products
        models = {_OF_TREATMENT: replace(of_treatment, products=products)}
        if self.y_right is not None:
            models[_OF_OUTCOME] = self._terms(_OF_OUTCOME, self.y_right, True)
            if self.a not in models[_OF_OUTCOME].names():
                warn(
                    Code.CODING,
                    f"{_OF_OUTCOME} does not use the treatment, so its fit is the same under every "
                    "regime.",
                )
        if (right := censoring_formula(self.given.censoring)) is not None:
            models["censoring"] = self._terms("censoring", right, True)
        return models, kept

    def _evaluator(self, models: dict[str, Terms]) -> Evaluator:
        """A first period stands in for its own lags, which no model reads there."""
        panel, variables = self.panel, [n for each in models.values() for n in each.variables()]
        for regime in (each for each in self.regimes if each.rule):
            assert regime.rule is not None
            self.scope.use(regime.argument, Terms(((regime.rule,),)))
            variables.append(regime.rule)
        used = {name: panel.column(each) for name, each in self.scope.used.items()}
        used[self.a] = _treatment(self.a, used[self.a], panel)
        needed = {name for node in variables if not may_fill_gaps(node) for name in node.names()}
        for name in (name for name in used if name in needed and name != self.y):
            remedy = "Carry the last value forward, or impute and pool."
            panel.complete(f"The covariate {name!r}", used[name], remedy)
        everyone = np.ones(len(panel.rows), dtype=bool)
        if self.y in used:  # Only its lags are read, which are complete.
            used[self.y] = used[self.y].fillna(used[self.y].dropna().iloc[0])
        previous = np.where(panel.previous < 0, np.arange(len(everyone)), panel.previous)
        return Evaluator(columns.Columns(used, everyone), self.environment, previous=previous)

    def _histories(
        self, models: dict[str, Terms], kept: list[Product], evaluate: Evaluator
    ) -> Histories:
        panel, a, length = self.panel, self.a, len(self.panel.periods)
        assigned = np.array([each.assigned(a, panel, evaluate) for each in self.regimes])
        _check_distinct(self.regimes, assigned)
        pool = Pool(evaluate, a, assigned)
        names = {argument: pool.add(argument, terms) for argument, terms in models.items()}
        present = pool.add("A", Terms(((name_node(a),),)))
        of_censoring = names.get("censoring", present + names[_OF_TREATMENT])
        if (of_outcome := names.get(_OF_OUTCOME)) is None:
            past = pool.add("A", Terms(((lag_node(a),),) * (length > 1)))
            of_outcome = present + past + names[_OF_TREATMENT] + of_censoring
        own = {"outcome": of_outcome, "treatment": names[_OF_TREATMENT], "censoring": of_censoring}
        plan = Plan(
            tuple(each.name for each in self.regimes),
            tuple(each.described(a, length) for each in self.regimes),
            panel.labels,
            np.array(panel.periods),
            panel.names[1],
            tuple(self.horizons),
            self.endings.is_event,
        )
        return Histories(
            plan,
            panel.period,
            panel.subject,
            evaluate.columns[a].to_numpy(),
            self.endings.y,
            self.endings.ended,
            assigned,
            pool.columns(own, kept),
            is_risk=self.endings.event is not None,
            is_stated=self.y_right is not None,
        )

    def read(self) -> tuple[Sample, Provenance]:
        study, n, endings = self.study, self.panel.n, self.endings
        models, kept = self._models()
        evaluate = self._evaluator(models)
        check_weights_known(study.columns, self.keep)
        design = design_of_rows(study.whole, self.keep, self.given.sampling.subset is not None)
        warn_of_weak_design(design, study.columns)
        histories = self._histories(models, kept, evaluate)
        _check_outcome(self.y, histories)
        none, a = TermMatrix.of_numbers(np.empty((0, n)), ()), histories.a[:n]
        lengths = np.bincount(histories.subject).astype(float)
        sample = Sample(lengths, a, np.ones(n, dtype=bool), design, none, none, histories=histories)
        question = Question(
            self.a,
            self.y,
            treated=1,
            control=0,
            event=endings.event,
            measure="risk" if histories.is_risk else "mean",
            subset=study.subset_text,
            has_competing=bool(endings.competing),
            competing=endings.competing,
        )
        read = dict.fromkeys(name for each in models.values() for name in each.names())
        names = [name for name in read if name in evaluate.columns and name not in (self.a, self.y)]
        given = {name: evaluate.columns[name] for name in names if name != self.panel.names[1]}
        variables = described.kept_variables(
            given, described.categories(models.values()), none, histories.period == 0
        )
        declared = tuple(study.declared)
        return sample, Provenance(
            self.keep, 0, question, variables, len(given), study.whole, declared, {}, ()
        )


def _with_dot(node: Node, variables: list[Node]) -> Node:
    if node.kind == "dot":
        return Node("sum", "+" * len(variables), tuple(variables), node.text)
    if node.kind == "call":
        return node
    return replace(node, parts=tuple(_with_dot(each, variables) for each in node.parts))


def _check_distinct(regimes: list[Regime], assigned: Array) -> None:
    seen: dict[bytes, Regime] = {}
    for regime, own in zip(regimes, assigned, strict=True):
        if (other := seen.setdefault(own.tobytes(), regime)) is not regime:
            raise InputError(
                f"The regimes {other.name!r} and {regime.name!r} give the same treatment in every "
                "row up to the last of the times. Leave one out, or correct it."
            )


def _check_outcome(name: str, histories: Histories) -> None:
    plan = histories.plan
    if plan.is_event and not np.nansum(histories.y):
        raise InputError(
            f"No subject has the event of {name!r} by {plan.clock} {plan.periods[-1]}. Use a later "
            "one of the times."
        )
    for period in () if plan.is_event else plan.horizons:
        own = histories.y[histories.rows(period)]
        if len(np.unique(own[~np.isnan(own)])) < 2:
            what = "missing in every row" if np.isnan(own).all() else "the same in every row"
            raise InputError(
                f"The outcome {name!r} is {what} at {plan.clock} {plan.periods[period]}. Check the "
                "column, and let times name only periods in which it was measured."
            )


def read_long(given: Variables, layout: Layout) -> tuple[Sample, Provenance]:
    """The sample of subjects, and how it relates to the caller's data."""
    with one_analysis():
        return _Reader(given, layout).read()
