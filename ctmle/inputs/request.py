"""Finding what a call's ``Y``, ``A``, ``W`` and the rest refer to. Nothing is computed yet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, warn, warn_unused
from ctmle.formula.algebra import Terms, expand, main_terms
from ctmle.formula.evaluation import Environment
from ctmle.formula.syntax import Node, name_node, parse
from ctmle.inputs import supplied
from ctmle.inputs.scope import Scope
from ctmle.inputs.tables import Rows, Table, complete_rows
from ctmle.kernels.arrays import Array

NO_OUTCOME = object()
"""Stands for ``Y`` in a call that fits the propensity score alone."""


@dataclass(frozen=True)
class Variables:
    """The data arguments of a call, as the user gave them."""

    Y: Any
    A: Any
    W: Any = None
    Wg: Any = None
    Q: Any = None
    Qform: Any = None
    data: Any = None
    missing: str = "raise"
    treated: Any = None
    folds: Any = None


@dataclass(frozen=True)
class Request:
    """What to read. ``scores`` holds the user's own propensity scores by argument name."""

    given: Variables
    scores: Mapping[str, Any] = field(default_factory=dict)
    binary_outcome: bool = False
    needs_covariates: bool = False


@dataclass(frozen=True)
class Variable:
    """The outcome or the treatment: a vector, or the left side of a formula or a column's name."""

    role: str
    given: pd.Series | None = None
    left: Node | None = None
    right: Node | None = None
    names: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.role if self.left is None else f"{self.role} {self.left.text!r}"


@dataclass(frozen=True)
class Model:
    """Terms, and the scope in which their names are found."""

    argument: str
    terms: Terms
    scope: Scope


def is_formula(value: Any, data: Any) -> bool:
    """Whether ``value`` is a formula, as opposed to a vector or the name of a column."""
    return isinstance(value, str) and "~" in value and value not in getattr(data, "columns", ())


class Sources:
    """The variables, models and tables of a request, and the columns that they use."""

    def __init__(self, request: Request) -> None:
        self.request, self.rows, self.environment = request, Rows(), Environment.of_caller()
        data = request.given.data
        if not (
            data is None or isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "to_pandas")
        ):
            raise InputError(f"data must be a data frame, not {type(data).__name__}.")
        self.data = self.new_scope(None if data is None else self.rows.table("data", data))
        self.outcome = self.variable("Y", "outcome", request.given.Y)
        self.treatment = self.variable("A", "treatment", request.given.A)
        if set(self.outcome.names) & set(self.treatment.names):
            raise InputError("Y and A use the same column. Give the outcome, then the treatment.")

        formula = self.treatment_formula()
        if formula and request.given.Wg is not None:
            raise InputError("The formula for A and Wg both list the candidate terms. Give one.")
        W, Wg = self.covariates("W", request.given.W), self.covariates("Wg", request.given.Wg)
        self.learners_see = (W or formula or Wg) if request.needs_covariates else None
        self.candidates = formula or Wg or W
        self.regression = self.outcome_formula(W or formula or Wg)
        if formula and not request.needs_covariates and request.given.Qform is None:
            warn_unused("the formula for A lists the candidate terms", W=request.given.W)
        for model in (self.learners_see, self.candidates):
            if model:
                model.scope.use(model.argument, model.terms)
        predictions = {"Q": request.given.Q, **request.scores}.items()
        self.tables = {name: self.predictions(name, v) for name, v in predictions if v is not None}

    def new_scope(self, table: Table | None) -> Scope:
        return Scope(table, self.environment, self.rows)

    def variable(self, argument: str, role: str, value: Any) -> Variable:
        table = self.data.table
        if value is NO_OUTCOME:
            return Variable(role)
        if is_formula(value, self.request.given.data):
            left, right = parse(value)
            self.data.use(argument, Terms(((left,),)))
            names = tuple(name for name in left.names() if name in self.data.used)
            return Variable(role, None, left, right, tuple(dict.fromkeys(names)))
        if isinstance(value, str) or (table is not None and isinstance(value, int | np.integer)):
            self.data.use_columns(argument, [str(value)])
            return Variable(role, None, name_node(str(value)), None, (str(value),))
        given = self.rows.vector(argument, value)
        return Variable(role, given, names=_copies(given, table) if table else ())

    def other_columns(self, *variables: Variable) -> list[str]:
        taken = {name for variable in variables for name in variable.names}
        return [n for n in (self.data.table.names if self.data.table else ()) if n not in taken]

    def refuse(self, argument: str, names: list[str], *variables: Variable) -> None:
        for variable in variables:
            for name in set(variable.names).intersection(names):
                raise InputError(
                    f"{argument} uses the {variable.role} {name!r} as a covariate. Covariates "
                    "come before the treatment: remove it."
                )

    def treatment_formula(self) -> Model | None:
        if self.treatment.right is None:
            return None
        terms = expand(self.treatment.right, self.other_columns(self.outcome, self.treatment))
        self.refuse("The treatment formula", terms.names(), self.outcome, self.treatment)
        if not terms.intercept:
            raise InputError("Propensity models always have an intercept. Remove '- 1' or '0 +'.")
        return Model("The treatment formula", terms, self.data)

    def covariates(self, argument: str, value: Any) -> Model | None:
        if value is None:
            return None
        names = self.column_names(value)
        if names is None:
            table = self.rows.table(argument, value)
            names, scope = table.names, self.new_scope(table)
        else:
            scope = self.data
            self.new_scope(scope.table).use_columns(argument, names)
        if scope is self.data or (scope.table and scope.table.named):
            self.refuse(argument, names, self.outcome, self.treatment)
        return Model(argument, main_terms(dict.fromkeys(names)), scope)

    def column_names(self, value: Any) -> list[str] | None:
        """The columns of ``data`` that ``value`` lists, or None if it holds values itself."""
        if isinstance(value, str):
            return [value]
        if not isinstance(value, list | tuple | pd.Index | pd.Series | np.ndarray):
            return None
        if getattr(value, "ndim", 1) != 1 or not all(np.isscalar(item) for item in value[:1]):
            return None
        table = self.data.table
        if len(value) == self.rows.n:
            names = (
                [str(item) for item in value] if table and len(value) <= len(table.names) else []
            )
            return names if table and names and all(name in table for name in names) else None
        is_text = all(isinstance(item, str) for item in value)
        by_label = table is not None and all(str(item) in table for item in value)
        return [str(item) for item in value] if is_text or by_label else None

    def predictions(self, argument: str, value: Any) -> Table:
        names = self.column_names(value)
        if names is not None:
            scope = self.new_scope(self.data.table)
            scope.use_columns(argument, names)
            value = {name: scope.used[name] for name in names}
        return self.rows.table(argument, value)

    def outcome_formula(self, covariates: Model | None) -> Model | None:
        """The outcome's GLM. In its scope the treatment is under ``self.treatment_names``."""
        self.treatment_names = self.treatment.names
        if self.outcome.right is not None:
            argument, scope = "The outcome formula", self.data
            terms = expand(self.outcome.right, self.other_columns(self.outcome))
        elif self.request.given.Qform is not None:
            argument, scope = "Qform", covariates.scope if covariates else self.data
            if not is_formula(self.request.given.Qform, None):
                raise InputError("Qform must be a formula in a string, such as 'Y ~ A + age'.")
            left, right = parse(self.request.given.Qform)
            if left.kind != "name" or left.value not in ("Y", *self.outcome.names):
                raise InputError(f"The left side of Qform must be Y, not {left.text!r}.")
            others = covariates.terms.names() if covariates else []
            if "A" in others or "Y" in others:
                raise InputError("In Qform, A and Y mean treatment and outcome. Rename the column.")
            terms = expand(right, ["A", *others])
            self.refuse(argument, terms.names(), Variable("outcome", names=("Y",)))
            self.treatment_names = ("A", *self.treatment.names)
        else:
            return None
        self.refuse(argument, terms.names(), self.outcome)
        if self.treatment.given is not None and not (scope.table and "A" in scope.table):
            self.treatment_names = ("A", *self.treatment.names)
        scope.use(argument, terms, provided=self.treatment_names)
        self.data.use_columns(argument, set(self.treatment.names).intersection(terms.names()))
        if not set(self.treatment_names).intersection(terms.names()):
            warn(f"{argument} does not use the treatment, so its fit is the same in both arms.")
        return Model(argument, terms, scope)

    def complete(self) -> Array:
        """The mask of rows that the analysis keeps."""
        models = (self.learners_see, self.candidates, self.regression)
        used: dict[str, pd.Series] = {}
        for scope in dict.fromkeys([self.data, *(model.scope for model in models if model)]):
            owner = "" if scope is self.data or not scope.table else f" of {scope.table.argument}"
            used.update({f"{name!r}{owner}": column for name, column in scope.used.items()})
        for argument, variable in (("Y", self.outcome), ("A", self.treatment)):
            if variable.given is not None:
                used[argument] = variable.given
        for argument, table in self.tables.items():
            parts = supplied.select(argument, table)
            used.update({f"column {j + 1} of {argument}": part for j, part in enumerate(parts)})
        return complete_rows(used, self.request.given.missing)


def _copies(given: pd.Series, table: Table) -> tuple[str, ...]:
    """The columns of ``table`` that a vector was taken from: those of its name or its values."""
    if given.name is not None and str(given.name) in table:
        return (str(given.name),)

    def same(column: pd.Series, rows: slice) -> bool:
        ours, theirs = (c.iloc[rows].to_numpy(object, na_value=None) for c in (given, column))
        return ours.tolist() == theirs.tolist()

    pairs = zip(table.names, table.by_position, strict=True)
    return tuple(n for n, column in pairs if same(column, slice(20)) and same(column, slice(None)))
