"""The default's answer on one data set, with the plain and the crude one beside it."""

import warnings

import numpy as np

import ctmle


def _of_a_point(Y, data, options, seed):
    fit = ctmle.ctmleAuto(Y, "A ~ .", data=data, seed=seed, n_jobs=1, **options)
    shared = {name: value for name, value in options.items() if name != "target"}
    shared["family"] = "binomial" if data.Y.dropna().isin((0, 1)).all() else "gaussian"
    plain = ctmle.tmle("Y ~ .", "A ~ .", data=data, **shared)
    weights = data.get(options.get("weights"), 1) * data.Y.notna()
    means = (data.Y * weights).groupby(data.A).sum() / weights.groupby(data.A).sum()
    return fit, fit, plain.est, means[1] - means[0]


def _of_a_time(Y, data, options, seed):
    fit = ctmle.ctmleSurv(Y, "A ~ .", data=data, seed=seed, n_jobs=1, **options)
    plain, crude = (
        ctmle.ctmleSurv(f"Surv(time, status) ~ {own}", A, data=data, collaborative=False, **options)
        for own, A in ((".", "A ~ ."), ("A", "A"))
    )
    return fit, fit.effect(), plain.effect().est, crude.effect().est


def errors(Y, options, data, truth, unit, seed):
    """``full`` is the last candidate's, which is what collaborative=False gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        answer = _of_a_time if Y.startswith("Surv") else _of_a_point
        fit, effect, plain, crude = answer(Y, data, options, seed)
    estimates = {"error": effect.est, "full": fit.path["estimate"].iloc[-1]}
    estimates |= {"plain": plain, "crude": crude}
    return {name: (value - truth) / unit for name, value in estimates.items()} | {
        "covered": effect.CI[0] <= truth <= effect.CI[1],
        "length": np.ptp(effect.CI) / unit,
    }


def errors_of_regimes(Y, options, data, truth, unit, seed):
    """``truth`` is (regime, period). ``plain`` is "ltmle", on main terms if Y has none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit = ctmle.ctmleLong(Y, data=data, seed=seed, n_jobs=1, **options)
        as_r = options | {"algorithm": "ltmle", "times": None}
        plain = ctmle.ctmleLong(Y if "~" in Y else f"{Y} ~ .", data=data, **as_r).effect()
    effect, means, difference = fit.effect(), fit.means, truth[1, -1] - truth[0, -1]
    own = truth.T.ravel()[-len(means) :]
    return {
        "error": effect.est - difference,
        "plain": plain.est - difference,
        "covered": effect.CI[0] <= difference <= effect.CI[1],
        "plain_covered": plain.CI[0] <= difference <= plain.CI[1],
        "in_band": ((means.band_lower <= own) & (own <= means.band_upper)).all(),
        "length": np.ptp(effect.CI),
    }
