"""The table of decisions, with each one's reason as a sentence."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ebdask.answers.decisions.rules import (
    DECISIONS,
    FAILS,
    NARROWLY,
    NO_ARM,
    NO_DATA,
    SHIPS,
    UNSUPPORTED,
    UNSURE,
    Rule,
    Verdicts,
)
from ebdask.answers.scope import StoredRows
from ebdask.base.arrays import distinct
from ebdask.model.fitted import FittedModel
from ebdask.model.output import renamed_columns
from ebdask.model.rebuild import id_columns, key_columns

COLUMNS = "decision", "expected_gain", "expected_loss", "reason"


def decision_table(
    rows: StoredRows, found: Verdicts, model: FittedModel, rules: Sequence[Rule]
) -> pa.Table:
    """For one partition, and the verdicts of its leaders."""
    roles, renamed, keys = model.roles, renamed_columns(model), {}
    groups = key_columns(rows.output, rows.further, model, roles.group * roles.ranks_arms)
    if groups is not None:
        keys = {renamed.get(name, name): groups[name] for name in groups.column_names}
    ids = id_columns(rows.output, model)
    keys |= {name: ids[name] for name in ids.column_names}
    columns = {
        f"input_{n}" if n in COLUMNS else n: values.take(found.position)
        for n, values in keys.items()
    }

    # Chances are rounded down to a percent, so few sentences serve any number of rows.
    shape, percent = (len(DECISIONS), len(rules), 101), (100 * found.chance).astype(int)
    cases, code = distinct(
        np.ravel_multi_index((found.outcome, found.rule, percent), shape).astype(np.uint64)
    )
    reasons = [
        _reason(rules, *case)
        for case in np.transpose(np.unravel_index(cases.astype(int), shape)).tolist()
    ]
    gain, loss = (pa.array(each, from_pandas=True) for each in (found.gain, found.loss))
    ours = (
        pa.array(DECISIONS).take(found.outcome),
        gain,
        loss,
        pa.array(reasons, pa.string()).take(code),
    )
    return pa.table(columns | dict(zip(COLUMNS, ours, strict=True)))


def _reason(rules: Sequence[Rule], outcome: int, place: int, percent: int) -> str:
    metric, comparison, limit, _ = rules[place]
    rule = f"the {'guardrail' if place else 'goal'} {metric!r:.80} {comparison} {limit:g}"
    chance = {0: "under 1%", 99: "over 99%", 100: "over 99%"}.get(percent, f"{percent}%")
    holds = "and every guardrail hold" if len(rules) > 1 else "holds"
    return {
        SHIPS: f"The chance that {rule} {holds} is {chance}.",
        UNSUPPORTED: f"The run is not trusted, and the arm's own estimate does not show {rule}.",
        UNSURE: f"Not sure enough yet: the chance that {rule} holds is {chance}.",
        NARROWLY: f"Not sure enough yet: all rules together have a chance of {chance}, and the "
        f"weakest is {rule}.",
        NO_DATA: f"There is no usable estimate for {rule}. The run's summary says why.",
        FAILS: f"No arm is likely to get there: the chance that {rule} holds is {chance}.",
        NO_ARM: f"There is no arm besides the control to meet {rule}.",
    }[outcome]
