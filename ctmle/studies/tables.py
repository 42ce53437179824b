"""The analyses behind each published table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ctmle
from ctmle.studies import designs, nsaid
from ctmle.studies.designs import Design
from ctmle.studies.runner import Estimator

_ALL = "A ~ ."


@dataclass(frozen=True)
class Experiment:
    """A design, built when needed, with the estimators that a paper applies to it."""

    design: Callable[[], Design]
    estimators: Callable[[Design], dict[str, Estimator]]


@dataclass(frozen=True)
class Table:
    """A published table: the paper's number of data sets, and the experiment of each setting."""

    title: str
    reps: int
    settings: dict[str, Experiment]


def _stacked(fits: dict[str, ctmle.Result]) -> pd.DataFrame:
    """Results under a paper's names for them."""
    return pd.concat(fit.to_frame() for fit in fits.values()).set_axis(list(fits))


def _compared(
    names: dict[str, str], *arguments: Any, suffix: str = "", **options: Any
) -> pd.DataFrame:
    """Rows of ``compare`` under a paper's names for them."""
    table = ctmle.compare(*arguments, estimators=list(names.values()), **options)
    return table.set_axis([name + suffix for name in names])


_SCALABLE_RIVALS = {
    "unadj": "unadjusted",
    "A-IPTW": "A-IPW",
    "IPTW": "IPW",
    "MLE": "G-computation",
    "TMLE": "TMLE",
}
_SCALABLE_ORDERS = {
    "greedy C-TMLE": ["greedy"],
    "logRank C-TMLE": ["logistic"],
    "partRank C-TMLE": ["partial_correlation"],
    "SL-C-TMLE": ["logistic", "partial_correlation"],
}


def _scalable(model: str, design: Design, patience: int = False) -> dict[str, Estimator]:
    outcome = getattr(design, model)

    def collaborative(orders: list[str], data: pd.DataFrame, seed: int) -> ctmle.Result:
        # With one ordering, ctmleSL is ctmleDiscrete under the paper's rules.
        return ctmle.ctmleSL(
            outcome,
            _ALL,
            data=data,
            orders=orders,
            patience=patience,
            family=design.family,
            seed=seed,
        )

    def rivals(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        return _compared(_SCALABLE_RIVALS, outcome, _ALL, data=data, family=design.family)

    return {"rivals": rivals} | {
        name: partial(collaborative, orders) for name, orders in _SCALABLE_ORDERS.items()
    }


def _truncation(design: Design) -> dict[str, Estimator]:
    def analyse(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        fit = partial(
            ctmle.ctmleTruncation,
            design.misspecified,
            _ALL,
            data=data,
            like_type="loglike",
            seed=seed,
        )
        by_likelihood = fit(selector="cv")
        fits = {
            "CV-TMLE": by_likelihood,
            "MV-TMLE": fit(selector="mv"),
            "C-TMLE": fit(),
            "C-TMLE (robust)": fit(variance="robust"),
        }
        augmented = _compared(
            {"CV-AIPW": "A-IPW"},
            design.misspecified,
            "A",
            data=data,
            g1W=by_likelihood.g1W,
            gbound=0,
        )
        return pd.concat([_stacked(fits), augmented])

    return {"truncation": analyse}


_LASSO_RIVALS = {
    "WR": "weighted regression",
    "Hajek-BC": "Hajek bias-corrected",
    "IPW": "IPW",
    "Hajek-IPW": "Hajek IPW",
    "DR-IPW": "A-IPW",
    "TMLE": "TMLE",
}


def _lasso(design: Design) -> dict[str, Estimator]:
    outcome = design.misspecified
    confounders = str(design.correct).replace("Y ~ A +", "A ~")

    def analyse(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        x = data.drop(columns=["Y", "A"])
        is_confounder = np.array([f"`{name}`" in confounders for name in x])
        cv = ctmle.cv_glmnet(x, data["A"], family="binomial", nlambda=20, nfolds=5, seed=seed)
        lambdas = cv.lambdas[cv.lambdas <= cv.lambda_min]
        fit = ctmle.ctmleGlmnet(outcome, _ALL, data=data, lambdas=lambdas, seed=seed)
        frames = [
            _compared(
                {"unadj": "unadjusted", "G-comp": "G-computation"},
                outcome,
                "A",
                data=data,
                g1W=fit.g1W,
            ),
            _stacked({"CTMLE1": fit, "oracle": ctmle.tmle(outcome, confounders, data=data)}),
        ]
        for star, selector, penalty in (("", "CV", cv.lambda_min), ("*", "C-TMLE1", fit.selected)):
            g, nearby = cv.predict(x, [penalty, 1.05 * penalty]).T
            type_3 = ctmle.ctmleGlmnet(outcome, "A", data=data, ctmletype=3, g1W=g, g1WPrev=nearby)
            kept = cv.coef(penalty)[1:] != 0
            counts = {
                f"{selector}: covariates": kept.sum(),
                f"{selector}: confounders": kept[is_confounder].sum(),
            }
            frames += [
                _compared(_LASSO_RIVALS, outcome, "A", data=data, g1W=g, suffix=star),
                _stacked({f"CTMLE0{star}": type_3}),
                pd.Series(counts).to_frame("estimate"),
            ]
        return pd.concat(frames)

    return {"lasso": analyse}


def _hal(design: Design) -> dict[str, Estimator]:
    def flexible(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        adaptive = ctmle.ctmleHAL("Y", _ALL, data=data, seed=seed)
        shared = {"data": data, "Q": adaptive.Qinit.predictions, "seed": seed}
        return _stacked(
            {
                "TMLE-HAL": ctmle.tmle("Y", _ALL, g1W=ctmle.HAL(), **shared),
                "CTMLE-HAL": ctmle.ctmleHAL("Y", _ALL, outcome_adaptive=False, **shared),
                "CTMLE-OHAL": adaptive,
            }
        )

    def parametric(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        names = {"GCOMP": "G-computation", "SIPTW": "Hajek IPW", "SIPTW-OAL": "OAL IPW"}
        return _compared(names, design.misspecified, _ALL, data=data, gbound=0)

    return {"parametric": parametric, "HAL": flexible} if design.misspecified else {"HAL": flexible}


def _shortreed(design: Design) -> dict[str, Estimator]:
    def analyse(data: pd.DataFrame, seed: int) -> pd.DataFrame:
        adaptive = ctmle.ctmleOAL(design.correct, _ALL, data=data, seed=seed)
        x, shared = data.drop(columns=["Y", "A"]), {"data": data, "Q": adaptive.Qinit.predictions}
        cv = ctmle.cv_glmnet(x, data["A"], family="binomial", nlambda=10, nfolds=5, seed=seed)
        names = {"GCOMP": "G-computation", "SIPTW-L": "Hajek IPW", "SIPTW-OAL": "OAL IPW"}
        rivals = _compared(names, "Y", _ALL, g1W=cv.predict(x, "lambda_min"), gbound=0, **shared)
        lasso = ctmle.ctmleOAL("Y", _ALL, gamma=0, seed=seed, **shared)
        return pd.concat([rivals, _stacked({"CTMLE-L": lasso, "CTMLE-OAL": adaptive})])

    return {"Shortreed": analyse}


def _by_outcome_model(design: Callable[[], Design], **options: Any) -> dict[str, Experiment]:
    return {
        model: Experiment(design, partial(_scalable, model, **options))
        for model in ("correct", "misspecified")
    }


_POSITIVITY = {
    (n, C): Experiment(partial(designs.positivity, C, n), _truncation)
    for n in (200, 1000)
    for C in (0, 0.5, 1, 1.5, 2)
}
_NSAID_LASSO = {
    f"{known}/40": Experiment(partial(nsaid.nsaid_lasso, known), _lasso) for known in (10, 20)
}


def _kang_schafer(instrument: bool) -> dict[str, Experiment]:
    return {
        f"n = {n}": Experiment(partial(designs.kang_schafer, instrument, n), _hal)
        for n in (500, 1000, 2000)
    }


TABLES = {
    **{
        f"thesis-2.{k}": Table(
            f"Scalable C-TMLE, simulation {k}",
            1000,
            _by_outcome_model(partial(designs.scalable, k)),
        )
        for k in (1, 2, 3, 4)
    },
    "thesis-2.5": Table(
        "Scalable C-TMLE on one data set of the NSAID study's shape (simulated claims)",
        1,
        _by_outcome_model(nsaid.nsaid_scalable, patience=10),
    ),
    "thesis-4.1": Table(
        "Adaptive truncation: point estimates",
        200,
        {f"n = {n}, C = {C}": each for (n, C), each in _POSITIVITY.items()},
    ),
    "thesis-4.2": Table(
        "Adaptive truncation: coverage at n = 1,000",
        200,
        {f"C = {C}": each for (n, C), each in _POSITIVITY.items() if n == 1000},
    ),
    "lasso-2": Table("Lasso C-TMLE: point estimates (simulated claims)", 500, _NSAID_LASSO),
    "lasso-3": Table("Lasso C-TMLE: intervals (simulated claims)", 500, _NSAID_LASSO),
    "lasso-4": Table("Lasso C-TMLE: covariates selected (simulated claims)", 500, _NSAID_LASSO),
    "ohal-1": Table(
        "Outcome-adaptive HAL: one covariate",
        100,
        {"n = 1000": Experiment(designs.univariate_hal, _hal)},
    ),
    "ohal-2": Table("Outcome-adaptive HAL: Kang and Schafer's design", 1000, _kang_schafer(False)),
    "ohal-3": Table(
        "Outcome-adaptive HAL: Kang and Schafer's design with an instrument",
        1000,
        _kang_schafer(True),
    ),
    "ohal-4": Table(
        "Outcome-adaptive lasso: the modified Shortreed design",
        1000,
        {
            f"case {case}": Experiment(partial(designs.shortreed, case), _shortreed)
            for case in (1, 2, 3, 4)
        },
    ),
}
