"""The kinds of warning, each with what it means for the answer."""

from enum import Enum, unique
from typing import NamedTuple


@unique
class Code(Enum):
    """A name is a warning's ``code``. Results store it, so it must stay."""

    OVERLAP = (
        "Some people have almost no counterpart in the other arm. Their part of the answer comes "
        "from a model, not from a comparison."
    )
    OVERFIT = "A learner has memorised the data, so the answer looks more certain than it is."
    FLOORED = "A default bound has distorted the outcome's model. Do not use this estimate."
    LEAST_SQUARES = "The outcome's model does not suit a risk, so the interval may mislead."
    UNUSED = "Something that was passed had no effect on this result."
    FEW_ROWS = "The normal approximation behind the interval needs more rows or events."
    FOLLOW_UP = "Few people like these were followed so long, so late risks are extrapolated."
    FEW_CLUSTERS = "The design leaves little information about the estimate's variance."
    HEAVY_WEIGHTS = "The answer hangs on a few heavily weighted rows."
    CODING = "Check that each value was read as it was meant, or this answers another question."
    DERIVED = "A covariate seems to be made from the treatment. If it is, the estimate is wrong."
    HINDSIGHT = "A covariate seems to know what came later. If it does, the estimate is wrong."
    HISTORY = "Values of earlier periods seem to confound the treatment, and no model has them."
    DETERMINED = "A covariate seems to hold the outcome. If it does, the estimate is wrong."
    SUPPLIED = "Predictions that were passed in seem misplaced, which can bias the estimate."
    CONVERGENCE = "A numerical fit ended early, so the estimate may not be the method's own."
    TUNING = "A model was tuned in a way that may not suit these data."
    RESAMPLES = "Some reruns had trouble, so the bootstrap's interval is less sure."
    IMPOSSIBLE = "An estimator gave a value that the outcome cannot have. Do not use it."
    OTHER = "The data or a model may not be as the analysis assumes. Settle it before reporting."


class Caution(NamedTuple):
    """One warning."""

    code: Code
    message: str
