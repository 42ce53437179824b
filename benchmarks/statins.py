"""Write the simulated data sets "statins" and "statin_visits", and print their true risks.

Usage: python benchmarks/statins.py data/statins.csv data/statin_visits.csv
"""

import sys

import numpy as np
import pandas as pd
from arena.case import flip
from arena.periods import table, true_means
from scipy.special import expit

REGIMES = {"never": 0, "when high": "(ldl > 160) | (last == 1)", "always": 1}


def cohort(rng, n, treat):
    age, male = rng.integers(50, 81, n), flip(rng, np.full(n, 0.5))
    habit, usual = rng.normal(size=n).round(1), 140 + 22 * rng.normal(size=n)
    diabetes, a, older = flip(rng, np.full(n, 0.15)), np.zeros(n), (age - 65) / 10
    for year in range(5):
        ldl = (usual - 35 * a + 14 * rng.normal(size=n)).round().clip(30)
        diabetes = np.maximum(diabetes, flip(rng, np.full(n, 0.04 * (year > 0))))
        row = {"age": age, "male": male, "habit": habit, "diabetes": diabetes, "ldl": ldl}
        high = (ldl - 140) / 25
        start = (-2.2 if year else -0.6) + 0.9 * high + diabetes + 0.3 * older + habit
        row["A"] = a = treat(row, np.where(a == 1, 2.6 + 0.3 * high + 0.5 * habit, start))
        yield row | {
            "_event": expit(
                -3.5 + 0.45 * high + 0.9 * diabetes + 0.5 * older + 0.4 * male - 0.2 * a
            ),
            "_rival": expit(-4.4 + 0.8 * older + 0.5 * diabetes),
            "_after": expit(-3 - 0.4 * older - 0.4 * a),
        }


def dated(years, rng):
    """The same patients as a clinic would keep them: each year's visit comes before that year."""
    own, n = years.groupby("patient"), years["patient"].max()

    def each(low, high):
        return rng.integers(low, high, n)[years["patient"] - 1]

    event, last = own["event"].transform("last"), own["year"].transform("max")
    entered = pd.Timestamp("2012-01-01") + pd.to_timedelta(each(0, 1500), "D")
    days = 365 * (years["year"] - 1) - rng.integers(0, 60, len(years))
    followed = 365 * last - each(0, 300) * (event != "none")
    visits = years.drop(columns=["year", "event"])
    visits.insert(1, "date", entered + pd.to_timedelta(days.to_numpy(), "D"))
    left = entered + pd.to_timedelta(followed.to_numpy(), "D")
    return visits.assign(entered=entered, left=left, event=event)


def main():
    names = {"subject": "patient", "period": "year", "A": "statin", "Y": "event"}
    data = table(cohort, 3000, np.random.default_rng(1)).rename(columns=names)
    data["event"] = data["event"].map({0: "none", 1: "infarction", 2: "death"})
    data = data.assign(patient=data["patient"] + 1).astype({"ldl": int})
    data = data.sort_values(["patient", "year"])
    data.to_csv(sys.argv[1], index=False)
    dated(data, np.random.default_rng(2)).to_csv(sys.argv[2], index=False)
    for name, regime in REGIMES.items():
        print(name, true_means(cohort, regime).round(3))


if __name__ == "__main__":
    main()
