"""The first steps for a table of any size: the view, precision weights and the smooth model."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.learn.auto.basis import fit_scales
from ebdask.learn.auto.examples import Examples, View, fit_view
from ebdask.learn.auto.smooth import Smooth, fit_smooth, fit_terms, plain_terms
from ebdask.learn.protocol import Setting
from ebdask.learn.target import excess_variance, precision_weights
from ebdask.prepare.encoder import Rows

#: Rows enough to choose the terms. More only refine their coefficients.
CHOOSING_ROWS = 60_000


@dataclass(frozen=True)
class Start:
    view: View
    examples: Examples
    plain: Smooth
    smooth: Smooth
    #: The variance of the effects about the smooth model.
    excess: float


def start_fold(rows: Rows, setting: Setting) -> Start:
    view = fit_view(rows, setting)
    start = _start(rows, setting, view)
    judged = start.examples.head(CHOOSING_ROWS)
    squares = (judged.y - start.smooth.predict(judged)) ** 2 / judged.variance
    # No honest covariate predicts estimates more closely than their own noise allows.
    too_good = squares.mean() < 0.8 - 3 * np.sqrt(2 / len(judged))
    if too_good and view.typical_noise is not None and not setting.is_rate:
        return _start(rows, setting, replace(view, typical_noise=None))
    return start


def _start(rows: Rows, setting: Setting, view: View) -> Start:
    every = view.training_examples(rows)
    examples = every.head(CHOOSING_ROWS)
    scales = fit_scales(examples.numbers)
    weight = precision_weights(examples.y, examples.variance)
    terms = plain_terms(examples, weight, scales, setting.level_counts)
    plain = fit_terms(examples, weight, scales, terms, shared_penalty=True)
    weight = precision_weights(examples.y - plain.predict(examples), examples.variance)
    smooth = fit_smooth(examples, weight, plain, setting.level_counts)
    excess = excess_variance(examples.y - smooth.predict(examples), examples.variance)
    return Start(view, every, plain, smooth, excess)
