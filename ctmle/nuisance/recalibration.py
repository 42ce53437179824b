"""Regressing a stack's held-out predictions again, without shrinking."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ctmle.core.sample import ByArm
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.learners.cross_fitting import held_out_predictions
from ctmle.learners.default_stack import RECALIBRATION
from ctmle.learners.task import Task


def recalibrated(
    fitted: Array,
    task: Task,
    labels: Array,
    by_arm: ByArm | None = None,
    usable: Array | bool = True,
) -> Array:
    """Held-out predictions, (n) or ``by_arm`` (2, n), regressed again with the task's columns.

    A stack shrinks, as the best prediction must. But when the outcome's fit and g both fall short
    in the same direction, confounding is left in. This regression is cross-fitted and does not
    shrink.
    """
    links = logit(fitted.clip(1e-9, 1 - 1e-9)) if task.binomial else fitted
    extra = len(task.x.names)
    own = links if by_arm is None else np.where(task.x.dense([0])[0] == 1, links[1], links[0])
    x = replace(task.x, values=task.x.dense()).joined(TermMatrix.of_numbers(own[None], ["stack"]))
    task = replace(task, x=x, forced=(*task.forced, extra))
    if by_arm is None:
        return held_out_predictions([RECALIBRATION], task, labels)[0, :, 0]
    both = ByArm(np.append(by_arm.columns, extra), np.hstack([by_arm.values, links[:, None]]))
    return held_out_predictions([RECALIBRATION], task, labels, both, usable)[..., 0]
