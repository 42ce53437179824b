"""The strata of a design as a covariate: a trial's must be adjusted for."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.sampling import SamplingDesign
from ctmle.formula.syntax import Node
from ctmle.inputs.scope import Scope
from ctmle.inputs.study import StudyColumns
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix, dense

_FEWEST_ROWS, _MOST_STRATA, _MOST_COLUMNS = 10, 500, 300
_CLEAR = 1e-3


def give_strata_to_the_dot(
    study: StudyColumns, scope: Scope, rights: Iterable[Node | None], treatment: pd.Series
) -> None:
    """Let '.' keep the strata's column, as a factor unless a formula's right side names it.

    ``treatment`` has a value for each of the study's rows. Pairs and other tiny strata stay out, as
    do those that the treatment is given by.
    """
    name, whole, parts = study.strata_name, study.whole, [each for each in rights if each]
    if name is None or not any(node.kind == "dot" for each in parts for node in each.walk()):
        return
    strata = whole.strata[whole.units]
    count = strata.max() + 1
    if not 1 < count <= min(len(strata) / _FEWEST_ROWS, _MOST_STRATA):
        return
    if pd.Series(np.asarray(treatment)).groupby(strata).nunique().max() > 1:
        study.taken.remove(name)
        if not any(name in each.names() for each in parts):
            scope.used[name] = scope.column("strata", name).astype("category")


def warn_of_unmodelled_strata(
    study: StudyColumns, design: SamplingDesign, a: Array, covariates: Matrix
) -> None:
    """By an analysis of variance of the units' treatment, less what ``covariates`` (k, n) tell."""
    if "strata" not in study.columns or covariates.shape[0] > _MOST_COLUMNS:
        return
    x = np.vstack([np.ones(len(a)), dense(covariates)])
    left = a - np.linalg.lstsq(x @ x.T, x @ a, rcond=None)[0] @ x
    units = pd.Series(left).groupby(design.units).mean()
    groups = units.groupby(design.strata[units.index])
    between, within = groups.ngroups - 1, len(units) - groups.ngroups
    means = groups.transform("mean")
    explained, rest = ((means - units.mean()) ** 2).sum(), ((units - means) ** 2).sum()
    if min(between, within) < 1 or explained < 1e-9:
        return
    if fdtrc(between, within, explained / between / max(rest / within, 1e-300)) < _CLEAR:
        name = study.strata_name or "stratum"
        warn(
            Code.OTHER,
            f"The treatment follows the {study.columns['strata'][0]}, which no model has: strata= "
            f"only sets the variance. If they may bear on the outcome, add factor({name}) to the "
            "formulas.",
        )
