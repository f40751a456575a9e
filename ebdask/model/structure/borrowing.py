"""Whether each metric of a joint fit borrows from the others: only if that does no harm."""

from collections.abc import Sequence

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.protocol import OK
from ebdask.model.posterior.update import update
from ebdask.model.structure.protocol import Members, MetricPrior, Remark

#: A metric stays alone if the error in an estimated noise correlation adds this share to its risk.
#: Its 95% intervals would then cover less than 94%.
MOST_EXCESS_RISK = 0.08
#: It also stays alone if, out of fold, borrowing is worse by this many standard errors.
WORSE_Z = 1.0
UNPAIRED: Remark = (
    "metrics_alone",
    "No id has estimates of both this metric and another, so it is shrunk alone. Rows of one "
    "experiment, or of one arm, need the same 'id'.",
)
UNCLEAR_NOISE: Remark = (
    "metrics_alone",
    "The table cannot tell the correlation of this metric's noise from that of its effects, since "
    "its experiments are too few or too alike in precision. So it is shrunk alone. Give "
    "'noise_correlation' as numbers, from your users' data or from A/A tests.",
)
NO_GAIN: Remark = (
    None,
    "Borrowing from the other metrics did worse out of fold, so it is shrunk alone.",
)


def stein_risks(members: Members, priors: Sequence[MetricPrior]) -> Floats:
    """By conditioned member: Stein's estimate of its squared error, and its posterior variance."""
    risks = np.zeros((2, len(members)))
    for _, positions, own, prior in members.by_metric(priors):
        posterior = update(own.adjusted(), prior)
        stein = (posterior.mean - own.estimate) ** 2 + 2 * posterior.variance - own.noise_variance
        risks[:, positions] = np.where(own.status == OK, [stein, posterior.variance], 0)
    return risks


def judge_borrowing(
    members: Members, joint: Floats, alone: Floats, excess_shares: Floats, is_paired: Mask
) -> tuple[Mask, Floats, list[list[Remark]]]:
    """By metric: whether it borrows, the error that this adds to its stated risk, and why not.

    `excess_shares` are what the error in an estimated noise correlation adds to each one's risk.
    """

    def total(values: Floats) -> Floats:
        return np.bincount(members.metric, values, len(is_paired))

    excess, fall = joint - alone
    from_correlation = excess_shares * total(joint[1])
    is_harmed = total(excess) + from_correlation > WORSE_Z * np.sqrt(total(excess**2))
    reasons = [[NO_GAIN] if harmed else [] for harmed in is_harmed]
    for metric in np.flatnonzero(~is_paired | (excess_shares > MOST_EXCESS_RISK)).tolist():
        reasons[metric] = [UNCLEAR_NOISE if is_paired[metric] else UNPAIRED]
    is_joint = np.array([not reason for reason in reasons])
    # The stated risk is off by 2·(the error in the posterior mean)·(how far borrowing moved it).
    errors = 2 * np.sqrt(from_correlation * np.abs(total(fall)))
    return is_joint, is_joint * errors / np.maximum(total(members.rows.status == OK), 1), reasons
