"""A cross-fitted stack: the convex mixture of learners' held-out predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from ctmle.core.options import Learner
from ctmle.core.sample import ByArm
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.learners.cross_fitting import held_out_predictions
from ctmle.learners.default_stack import RECALIBRATION
from ctmle.learners.super_learner import convex_mixture
from ctmle.learners.task import Task


@dataclass(frozen=True)
class Stack:
    """The learners of one ``model``, with their held-out mean squared errors and their shares.

    A default stack ``is_simplified`` where the data are too few for some of its learners.
    """

    model: str
    names: tuple[str, ...]
    losses: Array
    shares: Array
    is_simplified: bool = False


def stack_rows(stacks: Sequence[Stack]) -> tuple[tuple[str, str, float, float], ...]:
    """The model, name, loss and share of each learner."""
    return tuple(
        (each.model, name, float(loss), float(share))
        for each in stacks
        for name, loss, share in zip(each.names, each.losses, each.shares, strict=True)
    )


def simplified(stacks: Sequence[Stack]) -> tuple[tuple[str, str], ...]:
    """The simplified models, with their learners."""
    return tuple((each.model, ", ".join(each.names)) for each in stacks if each.is_simplified)


def stack_of(model: str, names: Sequence[str], unseen: Array, y: Array, weights: Array) -> Stack:
    """From the held-out predictions (n, K) of ``y``."""
    shares, losses = convex_mixture(unseen, y, weights)
    return Stack(model, tuple(names), losses, shares)


def stacked_score(
    model: str, learners: Sequence[Learner], task: Task, labels: Array
) -> tuple[Array, Stack]:
    """The held-out predictions (n) of a task in which the treatment is no covariate."""
    unseen = held_out_predictions(learners, task, labels)[0]
    stack = stack_of(model, [each.name for each in learners], unseen, task.y, task.weights)
    return unseen @ stack.shares, stack


def stacked_by_arm(
    model: str,
    learners: Sequence[Learner],
    task: Task,
    labels: Array,
    by_arm: ByArm,
    usable: Array,
    others: Mapping[str, Array],
) -> tuple[Array, Stack]:
    """The held-out predictions (2, n) under each arm. The task's first column is the treatment.

    ``others`` holds further members' predictions (2, n), by name.
    """
    unseen = held_out_predictions(learners, task, labels, by_arm, usable)
    unseen = np.dstack([unseen, *others.values()])
    own = np.where(task.x.dense([0]).T == 1, unseen[1], unseen[0])[usable]
    names = [*(each.name for each in learners), *others]
    stack = stack_of(model, names, own, task.y[usable], task.weights[usable])
    return unseen @ stack.shares, stack


def _links(fitted: Array, binomial: bool) -> Array:
    return logit(fitted.clip(1e-9, 1 - 1e-9)) if binomial else fitted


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
    links, extra = _links(fitted, task.binomial), len(task.x.names)
    own = links if by_arm is None else np.where(task.x.dense([0])[0] == 1, links[1], links[0])
    x = replace(task.x, values=task.x.dense()).joined(TermMatrix.of_numbers(own[None], ["stack"]))
    task = replace(task, x=x, forced=(*task.forced, extra))
    if by_arm is None:
        return held_out_predictions([RECALIBRATION], task, labels)[0, :, 0]
    both = ByArm(np.append(by_arm.columns, extra), np.hstack([by_arm.values, links[:, None]]))
    return held_out_predictions([RECALIBRATION], task, labels, both, usable)[..., 0]
