"""The rows of an analysis, as a result keeps them for the models and plots made on demand."""

import numpy as np

from ctmle.inference.balance import compared_groups
from ctmle.inference.sensitivity import RARE, log_risk_ratio_per_unit
from ctmle.kernels.arrays import Array
from ctmle.results.fields import Fields
from ctmle.results.parts import RowData, read_design
from ctmle.targeting.estimands import ESTIMANDS


class StoredRows:
    """Reads a result's rows. What a pickle of release 0.1.0 lacks is that of a simple sample."""

    def __init__(self, fit: Fields) -> None:
        self._fit, self.data, self.estimand = fit, RowData.read(fit._data), ESTIMANDS[fit.estimand]
        data, self.a = self.data, self.data.a
        self.observed = np.ones(fit.nobs, dtype=bool) if data.observed is None else data.observed
        self.design = read_design(data.design) if data.design else None
        self.weights = np.ones(fit.nobs) if self.design is None else self.design.weights

    @property
    def inverse_weights(self) -> Array:
        """Each row's weight in its own arm's mean."""
        inverse, g = self.data.inverse_weights, self._fit.g1W
        return 1 / np.where(self.a == 1, g, 1 - g) if inverse is None else inverse

    def groups(self) -> Array:
        """As ``inference.balance.compared_groups``."""
        return compared_groups(self.estimand, self.a, self.weights, self.inverse_weights)

    def outcome(self) -> tuple[float, float | None]:
        """The outcome's mean and its standard deviation, which is None if it is binary."""
        (low, high), weights = self._fit.ab, self.weights[self.observed]
        y = low + (high - low) * self._fit.Qinit.Y[self.observed]
        mean = float(np.average(y, weights=weights))
        if np.isin(y, (0, 1)).all():
            return mean, None
        variance = np.average((y - mean) ** 2, weights=weights) * len(y) / (len(y) - 1)
        return mean, float(np.sqrt(variance))

    def log_risk_ratio_per_unit(self, rare: bool | None = None) -> float:
        """What turns the estimate, on the scale of inference, into the log of a risk ratio."""
        estimand, (mean, spread) = self.estimand, self.outcome()
        if estimand.is_mean:
            return np.nan
        if estimand.is_ratio:
            is_close = not estimand.is_odds_ratio or (mean < RARE if rare is None else rare)
            return 1.0 if is_close else 0.5
        control = np.average(
            self._fit.Qstar[:, 0], weights=self.weights * estimand.population(self.a)
        )
        return log_risk_ratio_per_unit((control, control + self._fit.est), spread)
