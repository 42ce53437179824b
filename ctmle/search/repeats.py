"""Repeating a selection on further splits into folds."""

from dataclasses import replace

from ctmle.core.parallel import in_threads, progress_bar
from ctmle.core.rng import RRandom, side_seed
from ctmle.search.problem import Fit


def repeated(first: Fit) -> list[Fit]:
    """``first``, then its selection on as many more splits as the settings ask for.

    The folds are drawn one after another from the call's stream. Whatever else a split draws comes
    from a stream of its own, so the number of threads does not matter.
    """
    problem, again, fits = first.problem, first.again, [first]
    if again is None or problem.settings.repeats == 1:
        return fits
    splits = []
    for _ in range(problem.settings.repeats - 1):
        folds, own = problem.draw_folds(), RRandom(side_seed(problem.source.rng) % 2**31)
        splits.append((folds, replace(problem.source, rng=own)))
    cells = problem.sample.n * max(1, len(problem.sample.candidates.names))
    with progress_bar("Splits", len(splits)) as advance:
        for fit in in_threads(lambda split: again(*split), splits, cells):
            fits.append(fit)
            advance()
    return fits
