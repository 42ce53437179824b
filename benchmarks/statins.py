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
OPENS, CLOSES = pd.Timestamp("2012-01-01"), pd.Timestamp("2019-12-31")


def chance_of_leaving(age, statin):
    """In one year."""
    return expit(-3 - 0.4 * ((age - 65) / 10) - 0.4 * statin)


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
            "_after": chance_of_leaving(age, a),
        }


def followed_to_the_end(rng, n, treat):
    """The same cohort, of which no one leaves."""
    return (row | {"_after": 0} for row in cohort(rng, n, treat))


def years_of(design):
    names = {"subject": "patient", "period": "year", "A": "statin", "Y": "event"}
    data = table(design, 3000, np.random.default_rng(1)).rename(columns=names)
    data["event"] = data["event"].map({0: "none", 1: "infarction", 2: "death"})
    data = data.assign(patient=data["patient"] + 1).astype({"ldl": int})
    return data.sort_values(["patient", "year"], ignore_index=True)


def dated(years, rng):
    """Patients' complete ``years`` as a clinic would see them. A visit comes before its year.

    An event, a patient's leaving and the study's closing may each fall on any day of a year.
    """
    patient, before = years["patient"], 365 * (years["year"] - 1)
    entered = OPENS + pd.to_timedelta(rng.integers(0, 1500, patient.max())[patient - 1], "D")
    date = entered + pd.to_timedelta((before - rng.integers(0, 60, len(years))).to_numpy(), "D")

    def first_day(happens):
        day = before + rng.integers(1, 366, len(years))
        return day.where(happens, np.inf).groupby(patient).transform("min")

    event_day = first_day(years["event"] != "none")
    leaving_day = first_day(
        rng.random(len(years)) < chance_of_leaving(years["age"], years["statin"])
    )
    last_day = np.minimum(leaving_day, np.minimum((CLOSES - entered).days, 5 * 365))
    event = years.groupby("patient")["event"].transform("last").where(event_day <= last_day, "none")
    followed = np.minimum(event_day, last_day)
    visits = years.drop(columns=["year", "event"])
    visits.insert(1, "date", date)
    left = entered + pd.to_timedelta(followed.to_numpy(), "D")
    return visits.assign(entered=entered, left=left, event=event)[before < followed]


def main():
    years_of(cohort).to_csv(sys.argv[1], index=False)
    dated(years_of(followed_to_the_end), np.random.default_rng(2)).to_csv(sys.argv[2], index=False)
    for name, regime in REGIMES.items():
        print(name, true_means(cohort, regime).round(3))


if __name__ == "__main__":
    main()
