"""What a fit learns of its environment and keeps with the run, for every later verdict."""

import functools

from rsq.envs.gym.opening import Lent
from rsq.envs.gym.rehearsal import check_actions_matter, state_at_reset
from rsq.envs.witness import Witness, check_worst
from rsq.runs.evidence import Evidence


class Acquaintance:
    """Build it before training on `witness`. It refuses an environment that a run which `is_new` cannot learn from."""

    def __init__(self, witness: Witness, is_new: bool, has_budget: bool) -> None:
        self.witness, self.env = witness, witness.env
        self.lent = witness.batch if isinstance(witness.batch, Lent) else None
        check_worst(self.env, self.env.extremes.largest)
        if self.lent:
            self.first_state = state_at_reset(witness, self.lent.inspect, 0)
            if is_new:
                check_actions_matter(witness)
            if is_new and has_budget:
                self.lent.opening.check_cost_key(witness)
            witness.starts = set()

    def report_to(self, evidence: Evidence) -> None:
        """Save each cost that is the largest yet as it comes, so that no crash can lose it."""
        extremes = self.env.extremes
        extremes.note(evidence.largest(evidence.trained_on))
        check_worst(self.env, extremes.largest)
        extremes.report = functools.partial(evidence.note_largest, evidence.trained_on)
        extremes.report(extremes.largest)

    def conclude(self, evidence: Evidence) -> None:
        """Save how training's episodes began, and a signature of the attributes that playing leaves as they were."""
        if self.lent:
            starts = self.witness.starts or set()
            self.witness.starts = None
            state = state_at_reset(self.witness, self.lent.inspect, 0)
            changing = state.differences(self.first_state) | state.random
            evidence.note_training(starts, {"signature": state.signature(changing), "without": sorted(changing)})
            self.witness.starts = starts
