"""ctmleLong beside pygformula and pySEQTarget, for error and for time. Install those first.

Usage: python -m cost.trial_rivals [--error] [--reps 50] [--speed]

Both run as black boxes. pygformula has one trial, and pySEQTarget five in sequence. Take pygformula
1.1.8: the wheels of 1.1.9 and 1.2.0 lack a file, and cannot be imported.
"""

import argparse
import contextlib
import io
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from arena.__main__ import FIRST_SEED, ratio
from arena.protocols import SHORT, STATIC, UNTREATED, Protocol, initiation
from workloads import print_row

import ctmle

ONE = Protocol("one trial", SHORT, 2000, STATIC)
FIVE = Protocol("five trials", initiation, 2000, STATIC, "", "Y", UNTREATED, 4)
MODELS = {
    "right": ("W + L", "W + L"),
    "the outcome's lacks L": ("W", "W + L"),
    "the weights' lack L": ("W + L", "W"),
}


def ours(case, data, of_outcome, of_treatment):
    options = case.options | {"A": f"A ~ lag(A) + {of_treatment}", "times": 4}
    effect = ctmle.ctmleLong(f"Y ~ A + {of_outcome}", data=data, n_jobs=1, **options).effect()
    return effect.est, *effect.CI


def g_formula(data, of_outcome, _, resamples=0):
    with mock.patch("matplotlib.use"):  # It asks for a screen as it is imported.
        from pygformula import ParametricGformula
        from pygformula.interventions import static

    fit = ParametricGformula(
        data.assign(period=data.period - 1),
        id="subject",
        time_name="period",
        time_points=4,
        basecovs=["W"],
        covnames=["L", "A"],
        covtypes=["normal", "binary"],
        covmodels=["L ~ lag1_L + lag1_A + W", "A ~ lag1_A + period + L + W"],
        outcome_name="Y",
        ymodel=f"Y ~ A + period + {of_outcome}",
        outcome_type="survival",
        int_descript=["never", "always"],
        Intervention1_A=[static, np.zeros(4)],
        Intervention2_A=[static, np.ones(4)],
        n_simul=len(data.subject.unique()) if resamples else 10_000,
        nsamples=resamples,
    )
    fit.fit()
    never, always = (each[-1] for each in fit.g_results[1:])
    return always - never


def weighting(data, _, of_treatment, resamples=0):
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    data = data.sort_values(["subject", "period"]).assign(period=lambda d: d.period - 1)
    by = data.groupby("subject")
    is_new, is_last = by.A.cumsum() == data.A, by.period.transform("max") == data.period
    data = data.assign(
        eligible=(is_new & (data.period <= 4)) * 1,
        lost=(is_last & (data.Y == 0) & (data.period < 7)) * 1,
        Y=data.Y.astype(int),
    )
    options = SEQopts(
        km_curves=True,
        followup_max=3,
        weighted=True,
        weight_preexpansion=False,
        numerator="W + L_bas + followup + trial",
        denominator=f"W + L_bas + followup + trial + {of_treatment}",
        cense_colname="lost",
        cense_numerator="W + L_bas",
        cense_denominator=f"L_bas + {of_treatment}",
        seed=1,
    )
    data = data.rename(columns={"period": "time"})  # It has a column of that name itself.
    names = ("subject", "time", "eligible", "A", "Y", ["L"], ["W"], "censoring", options)
    model = SEQuential(pl.from_pandas(data), *names)
    model.expand()
    if resamples:
        model.bootstrap(bootstrap_nboot=resamples)
    model.fit()
    model.survival()
    risks = model.km_data.filter(pl.col("estimate") == "risk").to_pandas()
    never, always = risks.sort_values("followup").groupby("A").pred.last()
    return always - never


RIVALS = {"pygformula": (g_formula, ONE), "pySEQTarget": (weighting, FIVE)}


def quietly(function, *arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return function(*arguments)


def error(reps):
    print_row("beside", "models", "its bias", "our bias", "our coverage (%)", "MSE over its")
    print_row("---", "---", *["---:"] * 4)
    for name, (rival, case) in RIVALS.items():
        sets, truth = [case.data(FIRST_SEED + k) for k in range(reps)], case.true_value()[:, -1]
        for label, models in MODELS.items():
            found = [(quietly(rival, each, *models), *ours(case, each, *models)) for each in sets]
            table = pd.DataFrame(found, columns=["its", "ours", "low", "high"]) - np.diff(truth)[0]
            biases = (f"{each.mean():.4f} ± {each.sem():.4f}" for each in (table.its, table.ours))
            covered = 100 * np.mean((table.low <= 0) & (table.high >= 0))
            over = "{:.2f} ± {:.2f}".format(*ratio(table.ours, table.its, 1))
            print_row(name, label, *biases, f"{covered:.0f}", over)


def speed():
    for name, (rival, case) in RIVALS.items():
        data, models, seconds = case.data(FIRST_SEED), MODELS["right"], []
        ours(case, data, *models)
        for call in ((ours, case, data, *models), (rival, data, *models, 200)):
            start = time.perf_counter()
            quietly(*call)
            seconds.append(time.perf_counter() - start)
        print(
            f"{name}: {seconds[1]:.0f} s, ours {seconds[0]:.2f} s, 1/{seconds[1] / seconds[0]:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--error", action="store_true")
    parser.add_argument("--reps", type=int, default=50)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.error:
        error(options.reps)
    if options.speed:
        speed()


if __name__ == "__main__":
    main()
