"""One line of the arena: how its data are drawn, and the call that a user would make."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Case:
    """``draw(generator)`` gives Y (or time and status), A and the covariates.

    Without a ``truth`` it gives each row's expected ``effect`` too, whose mean over many draws is
    the truth; and for the ATO, its propensity score ``g``. ``marks`` holds any of: "aside" (never
    tuned on), "plain" (main terms are right for the outcome or the treatment), "trial" and
    "instrument".
    """

    name: str
    draw: Callable
    truth: float | None = None
    marks: str = ""
    options: dict = field(default_factory=dict)
    Y: str = "Y"

    def data(self, seed):
        return self.draw(np.random.default_rng(seed)).drop(columns=["effect", "g"], errors="ignore")

    def true_value(self):
        if self.truth is not None:
            return self.truth
        rng, total, weight = np.random.default_rng(0), 0, 0
        for _ in range(min(4000, 2_000_000 // len(self.data(0)), 10**8 // self.data(0).size)):
            rows = self.draw(rng)
            own = rows.get(self.options.get("weights"), 1) * np.ones(len(rows))
            g = rows.get("g", rows.A)
            own *= {"ATT": g, "ATC": 1 - g, "ATO": g * (1 - g)}.get(self.options.get("estimand"), 1)
            total, weight = total + own @ rows.effect, weight + own.sum()
        return total / weight


def frame(w, **columns):
    """From the covariates (p, n)."""
    return pd.concat([pd.DataFrame(w.T).add_prefix("W"), pd.DataFrame(columns)], axis=1)


def flip(rng, p):
    return (rng.random(np.shape(p)) < p) * 1


def of_study(design, marks="", Y="Y", **options):
    """A design of ``ctmle.studies``."""
    return Case(
        design.name, lambda rng: design.draw(rng, design.n), design.truth, marks, options, Y
    )
