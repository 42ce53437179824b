"""C-TMLE on a sample of clinics, and what ignoring each part of its design costs.

Usage: python -m intervals.study_design [--reps 500] [--n-boot 200]
"""

from functools import partial

import ctmle
from ctmle import studies
from intervals.simulation import options_parser, report

DESIGN = studies.clinics()
STUDY = {"weights": "weight", "id": "clinic", "Delta": "~ A * W2"}


def analyse(data, seed, estimator=ctmle.ctmleSL, **changes):
    models = (DESIGN.misspecified, "A ~ W1 + W2 + W3 + W4")
    return estimator(*models, data=data, seed=seed, **STUDY | changes)


def main():
    options = options_parser(__doc__, reps=500).parse_args()
    estimators = {
        "bootstrap": partial(analyse, variance="bootstrap", n_boot=options.n_boot),
        "influence": analyse,
        "robust": partial(analyse, variance="robust"),
        "without weights": partial(analyse, weights=None),
        "without id": partial(analyse, id=None),
        "without Delta": partial(analyse, Delta=None, missing="drop"),
        "plain TMLE": partial(analyse, estimator=ctmle.tmle),
    }
    report(DESIGN, estimators, options)


if __name__ == "__main__":
    main()
