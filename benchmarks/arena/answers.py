"""The default's answer on one data set, with the plain and the crude one beside it."""

import warnings

import numpy as np

import ctmle
from arena.kennedy import kennedy_curve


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


def _of_the_path(fit, truth, unit):
    """The last candidate is what collaborative=False gives, and ``chosen`` has no limit."""
    effect = _effect_of(fit)
    path = fit.path if fit.path is not None else effect.to_frame().assign(selected=True)
    estimates = {"full": path.estimate.iloc[-1], "chosen": path.estimate[path.selected].iloc[0]}
    return {name: (value - truth) / unit for name, value in estimates.items()}


def errors(Y, options, data, truth, unit, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        answer = _of_a_time if Y.startswith("Surv") else _of_a_point
        fit, effect, plain, crude = answer(Y, data, options, seed)
    estimates = {"error": effect.est, "plain": plain, "crude": crude}
    return {name: (value - truth) / unit for name, value in estimates.items()} | {
        "covered": effect.CI[0] <= truth <= effect.CI[1],
        "length": np.ptp(effect.CI) / unit,
        **_of_the_path(fit, truth, unit),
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
        **_of_the_path(fit, difference, 1),
    }


def _call_of(Y, options):
    if "subject" in options:
        return ctmle.ctmleLong
    if "at" in options:
        return ctmle.ctmleDose
    return ctmle.ctmleSurv if Y.startswith("Surv") else ctmle.ctmleAuto


def _effect_of(fit):
    return fit.effect() if hasattr(fit, "effect") else fit


def errors_of_a_step(Y, options, data, truth, unit, seed):
    """Beside collaborative=False. That is the last candidate, unless a hazard is stated."""
    call, given = _call_of(Y, options), {"A": "A ~ .", "data": data, "seed": seed, "n_jobs": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit = call(Y, **given | options)
        own = _effect_of(fit)
        if fit.path is None or (call is ctmle.ctmleSurv and "~" in Y):
            full = _effect_of(call(Y, collaborative=False, **given | options))
            estimate, se, length = full.est, full.se, np.ptp(full.CI)
        else:
            estimate, se = fit.path[["estimate", "se"]].iloc[-1]
            length = np.ptp(own.CI) * se / own.se
    found = _of_means(fit, truth) if call is ctmle.ctmleDose else {}
    if np.ndim(truth):
        truth = truth[-1] - truth[0] if truth.ndim == 1 else truth[1, -1] - truth[0, -1]
    return found | {
        "error": own.est - truth,
        "covered": own.CI[0] <= truth <= own.CI[1],
        "length": np.ptp(own.CI),
        "full": estimate - truth,
        "full_se": se,
        "full_length": length,
    }


def errors_of_few_rows(Y, options, data, truth, unit, seed):
    """``plain`` is least squares. On every tenth data set, ``moved`` is the range over five seeds,
    in standard errors."""
    x = np.c_[data.A, np.ones(len(data)), data.drop(columns=["A", "Y"])]
    found = errors_of_a_step(Y, options, data, truth, unit, seed)
    found["plain"] = np.linalg.lstsq(x, data.Y, rcond=None)[0][0] - truth
    if seed % 10 == 0:
        others = [errors_of_a_step(Y, options, data, truth, unit, seed + k) for k in range(1, 5)]
        found["moved"] = np.ptp([each["error"] for each in (found, *others)]) / found["full_se"]
    return found


def _of_means(fit, truth):
    """The last effect, and whether the band holds every mean."""
    effect, means, difference = fit.effect(), fit.means.tail(len(truth)), truth[-1] - truth[0]
    return {
        "error": effect.est - difference,
        "covered": effect.CI[0] <= difference <= effect.CI[1],
        "length": np.ptp(effect.CI),
        "in_band": ((means.band_lower <= truth) & (truth <= means.band_upper)).all(),
        "pointwise": ((means.lower <= truth) & (truth <= means.upper)).mean(),
        "curve": np.sqrt(np.mean((means.estimate - truth) ** 2)),
        "full": _of_the_path(fit, difference, 1)["full"],
    }


def errors_of_a_protocol(Y, options, data, truth, unit, seed):
    """``truth`` is (regime, time)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit = ctmle.ctmleLong(Y, data=data, seed=seed, n_jobs=1, **options)
    own, means = truth.T.ravel()[-len(fit.means) :], fit.means
    in_band = ((means.band_lower <= own) & (own <= means.band_upper)).all()
    return _of_means(fit, truth[:, -1]) | {"in_band": in_band, "plain": np.nan}


def errors_of_doses(Y, options, data, truth, unit, seed):
    """``plain`` is the error of Kennedy and others' curve."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit = ctmle.ctmleDose(Y, "A ~ .", data=data, seed=seed, n_jobs=1, **options)
        theirs = kennedy_curve(data, options["at"], seed) if "at" in options else np.nan
    return _of_means(fit, truth) | {"plain": np.sqrt(np.mean((theirs - truth) ** 2))}
