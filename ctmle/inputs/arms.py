"""Reading a treatment that is given once, as two arms."""

from dataclasses import replace

from ctmle.core.question import Question
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.inputs import binary
from ctmle.inputs.counterfactual import outcome_design
from ctmle.inputs.request import ScopedTerms
from ctmle.inputs.sources import Sources
from ctmle.inputs.treatment import MOST_LEVELS, in_formulas
from ctmle.kernels.arrays import Array


class Arms:
    """A subclass reads another kind of treatment. Any columns that it needs, it notes at once."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources

    def read(self, keep: Array) -> Array:
        """The sample's ``a``, in the rows to ``keep``. The other methods come after this one."""
        treatment, request = self.sources.treatment, self.sources.request
        self.keep, self.labels = keep, treatment.column(self.sources.data, keep)
        self.a, self._others = binary.arms(
            treatment.label,
            self.labels,
            request.given.treated,
            treatment.has_ordered_levels,
            request.many_arms,
            self._for_several(),
        )
        return self.a

    def _for_several(self) -> str:
        """What this call can do with a treatment of more than two values."""
        if len(values := binary.distinct(self.labels)) <= 2:
            return ""
        is_time = self.sources.request.outcome.has_arms
        if len(values) > MOST_LEVELS and is_time:
            return (
                "Recode it as 0/1. Or, for a change to a dose, make periods with person_periods() "
                "and name the regimes in ctmleLong."
            )
        if len(values) > MOST_LEVELS:
            return "For a dose, use ctmleDose. Or recode it as 0/1."
        first, second = map(in_formulas, values[:2])
        left = self.sources.treatment.left
        pair = "subset="
        if left is not None and left.kind == "name" and left.value.isidentifier():
            pair += repr(f"~ {left.value} %in% c({first!r}, {second!r})")
        pair += f" and treated={second!r}"
        if is_time:
            return f"Compare two arms at a time, with {pair}. Or recode it as 0/1."
        return (
            f"For a dose or several arms, use ctmleDose. Or keep two arms with {pair}, or recode "
            f"it as 0/1. Or fit each arm's mean, one call with estimand='EY1', treated={second!r} "
            f"and one with estimand='EY1', treated={first!r}, and compare them with "
            "ctmle.contrast(first, second)."
        )

    def question(self) -> Question:
        """Its part that the treatment and the subset decide."""
        sources, labels, a = self.sources, self.labels, self.a
        own = labels[a == 0]
        return Question(
            sources.treatment.text,
            sources.outcome.text,
            treated=sources.treatment.level(labels, a),
            control=binary.level_of_ones(labels, 1 - a) if (own == own.iloc[0]).all() else None,
            subset=sources.study.subset_text,
            condition=sources.treatment.condition(labels, a),
        )

    def design(self, model: ScopedTerms) -> OutcomeDesign:
        """A formula's columns, as observed and under each treatment."""
        own = self.sources.data.evaluator(self.keep).columns
        as_written = {
            name: own[name] if name in self.sources.treatment.names else self.labels
            for name in model.treatment_names
        }
        evaluate, is_factor = model.scope.evaluator(self.keep), self._others is not None
        return outcome_design(model.argument, model.terms, evaluate, self.a, as_written, is_factor)

    def completed(self, sample: Sample) -> Sample:
        """With whatever else the treatment has."""
        return replace(sample, other_arms=self._others)
