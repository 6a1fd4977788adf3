"""The digest that ties a verdict to one policy: its weights, and the point of the frontier at which it acts."""

import contextlib
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rsq.errors import InputError
from rsq.runs.folder import Run
from rsq.runs.formats import upgrade_policy
from rsq.runs.storage import load_tensors
from rsq.verdict import PROVED
from rsq.verdict.score import Score


def digest_of(state: Mapping[str, Any]) -> str:
    """Of an agent's tensors, among which are those of its point."""
    digest = hashlib.sha256()
    for name in sorted(state):
        values = state[name].numpy(force=True)
        digest.update(name.encode() + np.asarray(values, np.float64).tobytes())
    return digest.hexdigest()


def shipped_digest(run: Run) -> str:
    """That of policy.pt, or none if it is gone or damaged."""
    with contextlib.suppress(InputError, LookupError, TypeError, AttributeError):
        return digest_of(upgrade_policy(load_tensors(run.policy_file))["state"])
    return ""


def current_scores(run: Run) -> list[Score]:
    """Those of eval.json. One proves nothing of another policy than the one that it scored."""
    scores = run.scores()
    cause = "The run's policy.pt is not the policy that was scored."
    if not any(own.verdict in PROVED for each in scores for own in each.judgements.values()):
        return scores
    shipped = shipped_digest(run)
    return [each if each.policy in (None, shipped) else each.unconfirmed(cause) for each in scores]
