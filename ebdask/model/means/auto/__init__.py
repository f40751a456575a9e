"""`learner="auto"`: a smooth model, random effects and trees, with effort fitted to the table."""

from ebdask.model.means.auto.chain import fit_chain
from ebdask.model.means.auto.stack import fit_stack
from ebdask.model.means.protocol import Predictor, Training

#: Up to here the error of the prior mean matters most; beyond, the cost of each row does.
STACKED_ROWS = 120_000


def fit_auto(training: Training) -> list[Predictor]:
    context = training.context
    is_small = context.usable_rows <= min(STACKED_ROWS, context.sample_cap)
    return list(fit_stack(training) if is_small else fit_chain(training))
