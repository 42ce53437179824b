"""The width and the coverage of ctmleHAL's interval, and of a Super Learner's with a forest.

Usage: python -m intervals.hal [ANALYSIS ...] [--reps 200]
"""

from functools import partial

from sklearn.ensemble import RandomForestRegressor

import ctmle
from ctmle import studies
from intervals.simulation import options_parser, report

FOREST = partial(ctmle.tmle, SL_library=RandomForestRegressor(30))
ANALYSES = {
    "default": ctmle.ctmleHAL,
    "undersmoothed": partial(ctmle.ctmleHAL, undersmooth=10, num_knots=(100, 20)),
    "forest": FOREST,
    "forest-cvQinit": partial(FOREST, cvQinit=True),
}


def analyse(name, data, seed):
    return ANALYSES[name]("Y", "A ~ .", data=data, seed=seed)


def main():
    parser = options_parser(__doc__, reps=200)
    parser.add_argument("analyses", nargs="*", metavar="ANALYSIS", help=", ".join(ANALYSES))
    options = parser.parse_args()
    estimators = {name: partial(analyse, name) for name in options.analyses or ANALYSES}
    for design in (studies.univariate_hal(), studies.kang_schafer(instrument=True, n=500)):
        report(design, estimators, options)


if __name__ == "__main__":
    main()
