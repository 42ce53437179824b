"""The estimands: contrasts of the two arms' mean outcomes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr, ndtri

from ctmle.core.errors import InputError
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class Estimand:
    """link(treated mean) - link(control mean). Inference is on that scale: for a ratio, the log."""

    name: str
    description: str

    @property
    def is_ratio(self) -> bool:
        return self.name != "ATE"

    def contrast(self, means: Array) -> Array:
        """The contrast of ``means`` (2, ...), control then treated; NaN where there is none."""
        if not self.is_ratio:
            return means[1] - means[0]
        with np.errstate(all="ignore"):
            linked = np.log(means) if self.name == "RR" else logit(means)
            return linked[1] - linked[0]

    def slopes(self, means: Array) -> Array:
        """The link's derivative at each arm's mean, for the delta method."""
        if not self.is_ratio:
            return np.ones(2)
        return 1 / means if self.name == "RR" else 1 / (means * (1 - means))

    def reported(self, contrast: Array | float) -> Array:
        """A contrast on the scale that users read."""
        with np.errstate(over="ignore"):
            return np.exp(contrast) if self.is_ratio else np.asarray(contrast)

    def interval(
        self, contrast: float, variance: float, alpha: float = 0.05
    ) -> tuple[float, float]:
        """The Wald interval. At 95% it uses R's rounded 1.96."""
        z = 1.96 if alpha == 0.05 else ndtri(1 - alpha / 2)
        low, high = self.reported(contrast + z * np.sqrt(variance) * np.array([-1, 1]))
        return float(low), float(high)

    def check(self, y: Array, a: Array) -> None:
        """Refuse an outcome for which this estimand is not defined."""
        if not self.is_ratio:
            return
        if y.min() < 0 or (self.name == "OR" and y.max() > 1):
            need = "between 0 and 1" if self.name == "OR" else "that is never negative"
            raise InputError(
                f"estimand={self.name!r} needs an outcome {need}, but it runs from {y.min():g} to "
                f"{y.max():g}. Use estimand='ATE'."
            )
        means = np.array([y[a == 0].mean(), y[a == 1].mean()])
        if not np.isfinite(self.contrast(means)):
            raise InputError(
                f"The {self.description} is zero or infinite: the mean outcome is {means[0]:g} "
                f"under control and {means[1]:g} under treatment. Use estimand='ATE'."
            )


def p_value(contrast: float, variance: float) -> float:
    """The two-sided normal test of no effect."""
    if variance == 0:
        return float(contrast == 0)
    return float(2 * ndtr(-abs(contrast) / np.sqrt(variance)))


ESTIMANDS = {
    "ATE": Estimand("ATE", "average treatment effect"),
    "RR": Estimand("RR", "risk ratio"),
    "OR": Estimand("OR", "odds ratio"),
}
