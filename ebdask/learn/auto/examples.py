"""Rows as the parts of the automatic learner see them."""

from dataclasses import dataclass

import numpy as np

from ebdask.arrays import Columns, Floats, Integers, stored
from ebdask.learn.protocol import Setting
from ebdask.learn.target import SCALING_ROWS, Target, fit_target
from ebdask.learn.tied_noise import log_noise, tie_evidence, typical_noise
from ebdask.prepare.encoder import Rows


@dataclass(frozen=True)
class Examples(Columns):
    y: Floats
    variance: Floats
    inner_part: Integers
    numbers: Floats
    codes: Integers


@stored
@dataclass(frozen=True)
class View:
    target: Target
    #: Unless None, the log of the noise over this joins the numeric covariates.
    typical_noise: float | None
    #: Whether σ is computed from the estimate, so that even weights would be biased by it.
    noise_is_tied: bool

    def examples(self, rows: Rows) -> Examples:
        variance, numbers = self.target.variances(rows), [rows.numbers, rows.level_sizes]
        if self.noise_is_tied:
            variance = np.full(len(rows), self.target.typical_variance)
        if self.typical_noise is not None:
            numbers.append(log_noise(rows, self.typical_noise))
        stacked = np.vstack(numbers, dtype=np.float32)
        return Examples(self.target.values(rows), variance, rows.inner_part, stacked, rows.codes)

    def training_examples(self, rows: Rows) -> Examples:
        return self.examples(self.target.tame(rows))


def fit_view(rows: Rows, setting: Setting) -> View:
    target = fit_target(rows, setting.is_rate)
    rows = target.tame(rows.head(SCALING_ROWS))
    tie = None if setting.is_rate else tie_evidence(rows.estimate, rows.variance, rows.numbers)
    return View(target, typical_noise(rows, setting.is_rate), tie is not None)
