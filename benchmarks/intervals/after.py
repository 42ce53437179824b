"""The coverage of effect_by and sensitivity, and effect_by's error beside DoubleML's.

Usage: python -m intervals.after [NAME ...] [--reps 500] [--doubleml]

--doubleml needs `pip install doubleml lightgbm`.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from workloads import print_row

import ctmle
from intervals.simulation import options_parser

POINTS, LEVELS = np.linspace(-1.6, 1.6, 9), np.array(["a", "b", "c"])
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
MASSES = MASSES / MASSES.sum()

# The effect at x, and what else differs
DESIGNS = {
    "flat": (lambda x: 1 + 0 * x, ""),
    "straight": (lambda x: 1 + 0.5 * x, ""),
    "curved": (lambda x: np.sin(1.5 * x) + 0.3 * x**2, ""),
    "a 0/1 outcome": (lambda x: 0.1 + 0.1 * np.tanh(x), "binary"),
    "flat, 0/1": (lambda x: 0.1 + 0 * x, "binary"),
    "weights and clusters": (lambda x: 1 + 0.5 * x, "design"),
    "flat, weights and clusters": (lambda x: 1 + 0 * x, "design"),
    "an instrument": (lambda x: 1 + 0.5 * x, "instrument"),
    "flat, an instrument": (lambda x: 1 + 0 * x, "instrument"),
}


def draw(effect, kind, seed, n=1000):
    rng, site = np.random.default_rng(seed), np.arange(n) % 50
    (x, z, v), group = rng.normal(size=(3, n)), rng.choice(LEVELS, n, p=[0.5, 0.3, 0.2])
    a = rng.binomial(1, expit(0.5 * x + 0.4 * z + 1.5 * v * (kind == "instrument")))
    y = a * effect(x) + x + 0.7 * np.abs(z) + rng.normal(size=n)
    if kind == "binary":
        y = rng.binomial(1, 0.15 + 0.5 * expit(x + z) + a * effect(x))
    data = pd.DataFrame({"y": y, "a": a, "x": x, "z": z, "v": v, "group": group})
    if kind != "design":
        return data, {}
    own = 0.4 * rng.normal(size=(2, 50))[:, site]
    return data.assign(y=y + own[0] + a * own[1]), {"weights": rng.uniform(1, 4, n), "id": site}


def double_ml(data):
    import patsy
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = pd.get_dummies(data.drop(columns=["a", "y"]), drop_first=True, dtype=float).to_numpy()
    trees = {"num_leaves": 4, "learning_rate": 0.05, "verbose": -1, "n_jobs": 1}
    learners = LGBMRegressor(n_estimators=150, **trees), LGBMClassifier(n_estimators=60, **trees)
    fit = DoubleMLIRM(DoubleMLData.from_arrays(x, data.y, data.a), *learners, n_folds=5).fit()
    basis = patsy.dmatrix("bs(x, df=4, degree=2)", data, return_type="dataframe")
    at = patsy.build_design_matrices([basis.design_info], {"x": POINTS}, return_type="dataframe")
    curve = fit.cate(basis).confint(at[0])["effect"].to_numpy()
    return curve, fit.gate(pd.get_dummies(data.group)).confint()["effect"].to_numpy()


def replicate(name, seed, with_rival):
    effect, kind = DESIGNS[name]
    data, options = draw(effect, kind, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = ctmle.ctmleAuto("y", "a ~ .", data=data, seed=seed, n_jobs=1, **options)
        found = fit.effect_by("x", POINTS), fit.effect_by("group")
        rivals = double_ml(data) if with_rival and not options else (np.nan, np.nan)
    rows = []
    for own, truth, rival in zip(
        found, (effect(POINTS), effect(NODES) @ MASSES), rivals, strict=True
    ):
        t = own.to_frame()
        in_band = ((t.band_lower <= truth) & (truth <= t.band_upper)).all()
        covered = ((t.lower <= truth) & (truth <= t.upper)).mean()
        errors = (np.mean((each - truth) ** 2) for each in (t.estimate, rival))
        rows.append([covered, in_band, own.pvalue < 0.05, *errors])
    return rows


def moments(seen, on_a, on_y):
    """The residual variance, and the mean squared weight without a normal confounder and with it.

    The other covariates' part of the treatment's logit has the standard deviation ``seen``.
    """
    g = expit(seen * NODES[:, None] + on_a * NODES)
    chances = np.array([g, 1 - g])
    told = ((chances @ (MASSES * NODES)) ** 2 / (chances @ MASSES)).sum(axis=0) @ MASSES
    short, long = 1 / (chances @ MASSES).prod(axis=0), 1 / chances.prod(axis=0) @ MASSES
    return 1 + on_y**2 * (1 - told), short @ MASSES, long @ MASSES  # The treatment tells some.


def strengths(on_y=0.5, on_a=0.6):
    """The true cf_y and cf_d of u; and of its twin, as data without u show them."""
    noise, short, long = moments(np.hypot(0.5, on_a), on_a, on_y)
    more, shorter, _ = moments(0.5, np.sqrt(2) * on_a, np.sqrt(2) * on_y)
    return 1 - 1 / noise, 1 - short / long, more / noise - 1, short / shorter - 1


def hidden(seed, on_y=0.5, on_a=0.6, n=2000):
    """u is left out, and its twin is kept."""
    rng = np.random.default_rng(seed)
    x, twin, u = rng.normal(size=(3, n))
    a = rng.binomial(1, expit(0.5 * x + on_a * (twin + u)))
    y = a + x + on_y * (twin + u) + rng.normal(size=n)
    cf_y, cf_d, *_ = strengths(on_y, on_a)
    data = pd.DataFrame({"y": y, "a": a, "x": x, "twin": twin})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctmle.CTMLEWarning)
        fit = ctmle.ctmleAuto("y", "a ~ .", data=data, seed=seed, n_jobs=1)
        bounds = fit.sensitivity(cf_y, cf_d, benchmark="twin")
    covers = [low <= 1 <= high for low, high in (fit.CI, bounds.CI)]
    return *covers, *bounds.benchmarks.loc["twin"]


def main():
    parser = options_parser(__doc__, reps=500)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--doubleml", action="store_true")
    options = parser.parse_args()
    seeds, run = (
        range(100_000 * options.seed, 100_000 * options.seed + options.reps),
        Parallel(options.jobs, backend="multiprocessing"),
    )
    print_row("design", "by", "intervals (%)", "band (%)", "test rejects (%)", "RMSE / DoubleML's")
    print_row("---", "---", *["---:"] * 4)
    for name in (each for each in options.names or DESIGNS if each != "hidden"):
        rows = np.array(run(delayed(replicate)(name, seed, options.doubleml) for seed in seeds))
        for by, means in zip(("number", "factor"), rows.mean(axis=0), strict=True):
            ratio = f"{np.sqrt(means[3] / means[4]):.2f}".replace("nan", "")
            print_row(name, by, *(f"{100 * each:.1f}" for each in means[:3]), ratio)
    if "hidden" in (options.names or ["hidden"]):
        names = ["the fit covers", "the bounds cover", "twin's cf_y", "twin's cf_d"]
        table = pd.DataFrame(run(map(delayed(hidden), seeds)), columns=names, dtype=float)
        print(table.agg(["mean", "sem", "std"]).round(3).to_string())
        print("The true cf_y and cf_d, of u and of its twin:", np.round(strengths(), 3))


if __name__ == "__main__":
    main()
