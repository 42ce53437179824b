"""C-TMLE that selects the penalty of a lasso propensity model."""

from collections.abc import Mapping, Sequence
from typing import Any

from ctmle import checks
from ctmle.errors import InputError, warn_unused
from ctmle.estimators.docstrings import with_shared_parameters
from ctmle.estimators.pipeline import Call
from ctmle.results.result import Result
from ctmle.rng import RRandom
from ctmle.search.lasso_sequence import LassoSequence, ctmle0


def read_type(given: Mapping[str, Any]) -> int:
    """``ctmletype``, with a warning for the arguments that it leaves idle."""
    ctmletype = checks.choice("ctmletype", given["ctmletype"], (1, 2, 3))
    if ctmletype != 3:
        warn_unused("only ctmletype=3 takes them", g1W=given["g1W"], g1WPrev=given["g1WPrev"])
    if given["stopFactor"] != 1e6:
        warn_unused("only ctmleDiscrete's search stops early", stopFactor=given["stopFactor"])
    return ctmletype


def run_type_3(given: Mapping[str, Any], *unused: str) -> Result:
    """Type 3, which ``ctmleGlmnet`` and ``ctmleGeneral`` share."""
    pair = {name: given[name] for name in ("g1W", "g1WPrev")}
    if (pair["g1W"] is None) != (pair["g1WPrev"] is None):
        raise InputError("ctmletype=3 needs both g1W and g1WPrev: two neighbouring fits of g.")
    ignored = {name: given[name] for name in (*unused, "folds", "PEN")}
    warn_unused("ctmletype=3 makes no selection", **ignored)
    call = Call.read({**given, "folds": None}, pair, needs_candidates=pair["g1W"] is None)
    return call.run(ctmle0)


@with_shared_parameters
def ctmleGlmnet(
    Y: Any,
    A: Any,
    W: Any = None,
    Wg: Any = None,
    Q: Any = None,
    lambdas: Any = None,
    ctmletype: int = 1,
    V: int = 5,
    folds: Any = None,
    alpha: float = 0.995,
    family: str = "gaussian",
    gbound: float = 0.025,
    like_type: str = "RSS",
    fluctuation: str = "logistic",
    verbose: bool = False,
    detailed: bool = False,
    PEN: bool = False,
    g1W: Any = None,
    g1WPrev: Any = None,
    stopFactor: float = 1e6,
    *,
    Qform: str | None = None,
    SL_library: Any = None,
    cvQinit: bool = False,
    Qbounds: Sequence[float] | None = None,
    data: Any = None,
    seed: int | RRandom | None = None,
    algorithm: str = "R",
    estimand: str = "ATE",
    variance: str = "influence",
    n_boot: int = 200,
    missing: str = "raise",
    treated: Any = None,
    engine: str = "batched",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """C-TMLE that selects the penalty of a lasso propensity model.

    Parameters
    ----------
    lambdas : decreasing numbers
        The penalties to choose from. By default, a path of 20 from its cross-validated one down.
    ctmletype : {1, 2, 3}
        1 selects a penalty, then takes a last step (C-TMLE1). 2 selects with the derivative
        covariate. 3 fluctuates once with that covariate and selects nothing (C-TMLE0).
    g1W, g1WPrev : vectors
        For type 3, the propensity score and a neighbouring fit. By default the lasso's, at its
        cross-validated penalty and at 1.05 times that.

    Examples
    --------
    >>> from ctmle import ctmleGlmnet, load_data
    >>> df = load_data("nhefs")
    >>> fit = ctmleGlmnet("wt82_71 ~ qsmk", "qsmk ~ .", data=df, ctmletype=2, seed=1)
    >>> round(fit.est, 2)
    3.36
    """
    given = dict(locals())
    if read_type(given) == 3:
        return run_type_3(given, "lambdas")
    grid = None if lambdas is None else checks.ordered_values("lambdas", lambdas, decreasing=True)
    return Call.read(given).run(LassoSequence(grid, derivative=ctmletype == 2))
