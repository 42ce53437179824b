"""A fit of regimes in the words of a trial's protocol."""

from ctmle.analysis.rows import Rows
from ctmle.core.histories import Plan


def _starts(plan: Plan) -> str:
    first, last = plan.starts[0], plan.starts[-1]
    return f"at {plan.clock} {first}" if first == last else f"from {plan.clock} {first} to {last}"


def entries_sentence(plan: Plan, rows: Rows) -> str:
    trials = f"{len(plan.starts)} trial{'s' * (len(plan.starts) > 1)}"
    return (
        f"{rows.used:,} subjects made {rows.n:,} entries into {trials}, which started "
        f"{_starts(plan)}. They were eligible when {plan.eligible}."
    )


def pooling_sentence(plan: Plan) -> str:
    return (
        "The trials were pooled, with their start as a covariate, and all entries of a subject "
        "were one unit in the variance."
    ) * (len(plan.starts) > 1)
