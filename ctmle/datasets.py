"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

from ctmle.core import checks

_NAMES = ("nhefs", "nhefs_deaths", "nhefs_doses", "lalonde", "statins", "statin_visits")


def _directory() -> Path:
    """An installed package holds the data. In a checkout they lie beside it."""
    package = Path(__file__).parent
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def load_data(name: str, *, complete_cases: bool = True) -> pd.DataFrame:
    """A data set by name. ``data/README.md`` gives the sources and describes the columns.

    Parameters
    ----------
    name : {"nhefs", "nhefs_deaths", "nhefs_doses", "lalonde", "statins", "statin_visits"}
        NHEFS, on quitting smoking (``qsmk``) and weight gain (``wt82_71``) or the ``months`` to
        ``death``, or on the change in cigarettes a day; the LaLonde sample of the NSW experiment,
        on job training (``treat``) and earnings (``re78``); or a simulated cohort with a row for
        each patient and year, or for each dated visit.
    complete_cases : bool
        Whether to leave out the 63 people of NHEFS whose outcome is missing.

    Examples
    --------
    >>> from ctmle import load_data
    >>> load_data("nhefs").shape, load_data("nhefs", complete_cases=False).shape
    ((1566, 11), (1629, 11))
    """
    name = checks.choice("name", name, _NAMES)
    dates = ["date", "entered", "left"] if name == "statin_visits" else False
    frame = pd.read_csv(_directory() / f"{name}.csv", parse_dates=dates)
    return (
        frame.dropna(ignore_index=True) if checks.flag("complete_cases", complete_cases) else frame
    )
