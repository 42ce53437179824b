"""DoubleML's sensitivity_analysis, given Q and g. Usage: python record_doubleml.py ."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIRM
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

folder, rng, rows = Path(sys.argv[1]), np.random.default_rng(1), []
x = rng.normal(size=(600, 2)).round(3)
a = rng.binomial(1, expit(0.6 * x[:, 0] - 0.4 * x[:, 1] - 0.3))
y = (a * (1 + 0.5 * x[:, 0]) + x.sum(axis=1) + rng.normal(size=600)).round(3)
folds = np.arange(600) % 5
splits = [(np.flatnonzero(folds != v), np.flatnonzero(folds == v)) for v in range(5)]
for estimand, score, own in (("ATE", "ATE", a), ("ATC", "ATTE", 1 - a), ("ATT", "ATTE", a)):
    data = DoubleMLData.from_arrays(x, y, own)
    fit = DoubleMLIRM(data, LinearRegression(), LogisticRegression(C=1e9, tol=1e-10), score=score)
    fit.set_sample_splitting(splits).fit()
    for cf_y, cf_d, rho in ((0.03, 0.03, 1.0), (0.2, 0.1, 0.5)):
        found = fit.sensitivity_analysis(cf_y, cf_d, rho).sensitivity_params
        halves = ((found[k]["upper"] - found[k]["lower"]).item() / 2 for k in ("theta", "ci"))
        rows.append((estimand, cf_y, cf_d, rho, *halves, found["rv"].item(), found["rva"].item()))
names = ["estimand", "cf_y", "cf_d", "rho", "half_width", "half_interval", "rv", "rva"]
pd.DataFrame(rows, columns=names).to_csv(folder / "doubleml.csv", index=False)
fits = {
    k: fit.predictions[v].ravel() for k, v in {"Q0W": "ml_g0", "Q1W": "ml_g1", "g": "ml_m"}.items()
}
pd.DataFrame({"y": y, "a": a} | fits).round(6).to_csv(folder / "data" / "held_out.csv", index=False)
