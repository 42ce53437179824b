"""C-TMLE over any ordered sequence of propensity scores, and the building of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ctmle import checks
from ctmle.errors import InputError, warn_unused
from ctmle.estimators.docstrings import with_shared_parameters
from ctmle.estimators.lasso import run_type_3
from ctmle.estimators.pipeline import Call
from ctmle.inputs.folds import FoldSource, as_lists, check_arms, labels_of
from ctmle.inputs.reader import NO_OUTCOME, Request, read
from ctmle.nuisance.learners import is_learner, read_learners
from ctmle.nuisance.scores import fit_scores
from ctmle.nuisance.solvers import ENGINES
from ctmle.nuisance.super_learner import mixture
from ctmle.parallel import running_with
from ctmle.results.record import Record
from ctmle.results.result import Result
from ctmle.rng import RRandom, stream
from ctmle.search.general_sequence import GeneralSequence
from ctmle.settings import read_workers


def _unpacked(built: Record, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that a result of ``build_gn_seq`` stands for."""
    if given["gn_candidates_cv"] is not None:
        raise InputError("build_gn_seq's result holds gn_candidates_cv already. Leave it out.")
    n = len(built.gn_candidates)
    if given["folds"] is not None and not np.array_equal(
        labels_of(given["folds"], n), labels_of(built.folds, n)
    ):
        raise InputError("folds differ from those that build_gn_seq used. Leave folds out.")
    return {
        "gn_candidates": built.gn_candidates,
        "gn_candidates_cv": built.gn_candidates_cv,
        "fold_fits": built.fold_fits.swapaxes(0, 1).reshape(n, -1),
        "folds": built.folds,
    }


@with_shared_parameters
def ctmleGeneral(
    Y: Any,
    A: Any,
    W: Any = None,
    Wg: Any = None,
    Q: Any = None,
    ctmletype: int = 1,
    gn_candidates: Any = None,
    gn_candidates_cv: Any = None,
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
    V: int = 5,
    folds: Any = None,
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
    """C-TMLE that selects among propensity scores, ordered from the simplest up.

    Parameters
    ----------
    ctmletype : {1, 2, 3}
        1 selects a score. 2 selects with the derivative covariate, taken from the previous score.
        3 fluctuates once with ``g1W`` and ``g1WPrev``.
    gn_candidates : n by K scores, a list of learners, or the result of ``build_gn_seq``
        ``algorithm="paper"`` needs one of the last two, since it refits g in each fold.
    gn_candidates_cv : n by K scores
        Held-out predictions, to go with a matrix of ``gn_candidates``.
    g1W, g1WPrev : vectors
        For type 3, the propensity score and a neighbouring fit.

    Examples
    --------
    >>> from ctmle import Lasso, ctmleGeneral, load_data
    >>> fit = ctmleGeneral(
    ...     "wt82_71 ~ qsmk", "qsmk ~ .", data=load_data("nhefs"), algorithm="paper", seed=1,
    ...     gn_candidates=["SL.mean", Lasso(lambda_=0.02), "SL.glm"],
    ... )
    >>> round(fit.est, 2), fit.selected
    (3.3, 'SL.glm')
    """
    given = dict(locals())
    if checks.choice("ctmletype", ctmletype, (1, 2, 3)) == 3:
        if g1W is None:
            raise InputError("ctmletype=3 needs g1W and g1WPrev: two neighbouring fits of g.")
        return run_type_3(given, "gn_candidates", "gn_candidates_cv")
    warn_unused("only ctmletype=3 takes them", g1W=g1W, g1WPrev=g1WPrev)
    derivative = ctmletype == 2
    if gn_candidates is None:
        raise InputError("gn_candidates is needed: scores, learners, or build_gn_seq's result.")

    first = (
        gn_candidates[0]
        if isinstance(gn_candidates, list | tuple) and gn_candidates
        else gn_candidates
    )
    if is_learner(first):
        learners = read_learners("gn_candidates", gn_candidates)
        warn_unused("the learners are cross-validated here", gn_candidates_cv=gn_candidates_cv)
        names = tuple(learner.name for learner in learners)
        return Call.read(given).run(
            GeneralSequence(names, learners, derivative, redraw_folds=False)
        )

    if isinstance(gn_candidates, Record):
        given |= _unpacked(gn_candidates, given)
    elif algorithm == "paper":
        raise InputError(
            "algorithm='paper' needs g fitted within each fold, which a matrix of gn_candidates "
            "does not hold. Pass the learners, or the whole result of build_gn_seq."
        )
    elif gn_candidates_cv is None:
        raise InputError(
            "gn_candidates_cv is needed with a matrix of gn_candidates; build_gn_seq makes both."
        )
    call = Call.read(
        given,
        {name: given.get(name) for name in ("gn_candidates", "gn_candidates_cv", "fold_fits")},
        needs_candidates=False,
    )
    count, cv_count = (
        call.sample.supplied[name].shape[1] for name in ("gn_candidates", "gn_candidates_cv")
    )
    if count != cv_count:
        raise InputError(
            f"gn_candidates has {count} columns but gn_candidates_cv has {cv_count}. They must match."
        )
    labels = (
        gn_candidates.details.libraryNames
        if isinstance(gn_candidates, Record)
        else range(1, count + 1)
    )
    return call.run(
        GeneralSequence(tuple(labels), (), derivative, call.redraws_folds("ctmleGeneral"))
    )


@with_shared_parameters
def build_gn_seq(
    A: Any,
    W: Any = None,
    SL_library: Any = None,
    folds: Any = None,
    verbose: bool = True,
    *,
    V: int = 5,
    data: Any = None,
    seed: int | RRandom | None = None,
    missing: str = "raise",
    treated: Any = None,
    engine: str = "batched",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Record:
    """Fit a sequence of propensity learners for ``ctmleGeneral``.

    Parameters
    ----------
    SL_library : list
        The learners, from the simplest to the most flexible.
    verbose : bool
        Whether a long run may show a progress bar.

    Returns
    -------
    Record
        ``gn_candidates`` (n, K) from all rows, ``gn_candidates_cv`` (n, K) held out, ``fold_fits``
        (V, n, K) from each training set, ``folds``, ``rows`` (the input's rows that were used) and
        ``details``: the Super Learner's ``libraryNames``, ``coef``, ``cvRisk`` and ``SL.predict``.

    Examples
    --------
    >>> from ctmle import build_gn_seq, load_data
    >>> built = build_gn_seq(
    ...     "qsmk ~ age + sex", SL_library=["SL.mean", "SL.glm"], data=load_data("nhefs"), seed=1
    ... )
    >>> built.gn_candidates.shape
    (1566, 2)
    """
    learners, source = read_learners("SL_library", SL_library), FoldSource(stream(seed))
    engine, V = checks.choice("engine", engine, ENGINES), checks.whole("V", V, 2)
    n_jobs, progress = read_workers(n_jobs, progress)
    sample, kept = read(
        Request(NO_OUTCOME, A, W, data=data, folds=folds, treated=treated, missing=missing)
    )
    sample.check_candidates()
    labels = (
        check_arms(source.draw(sample.n, V), sample.a) if sample.folds is None else sample.folds
    )
    with running_with(n_jobs, progress if checks.flag("verbose", verbose) else progress or False):
        fits = fit_scores(learners, sample, engine, source, labels)
    weights, risk = mixture(fits.held_out(), sample.a)
    details = {
        "libraryNames": tuple(learner.name for learner in learners),
        "coef": weights,
        "cvRisk": risk,
        "SL.predict": fits.from_all @ weights,
    }
    return Record(
        {
            "gn_candidates": fits.from_all,
            "gn_candidates_cv": fits.held_out(),
            "fold_fits": fits.by_fold,
            "folds": as_lists(labels),
            "rows": np.flatnonzero(kept),
            "details": Record(details),
        }
    )
