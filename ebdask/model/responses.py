"""For selected or withheld rows: the working response that each fold's learner is trained on.

A smooth mean and a prior are fitted in turn to the right likelihood, on that fold's training rows
alone. Whatever the learner is, it then takes one more step from there.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.means.auto.start import Start, start_fold
from ebdask.model.means.protocol import Context
from ebdask.model.means.response import fit_response
from ebdask.model.noise.protocol import OK
from ebdask.model.priors.mixture import Mixture, fit_mixture, fit_one_component, least_variance
from ebdask.model.priors.sparse import selected_start
from ebdask.model.priors.working import working_rows
from ebdask.model.rows import Observed, Rows

#: The rows and the steps of this first fit. The learner's own step uses all of its rows.
RESPONSE_ROWS, STEPS = 6_000, 3
#: Nulls and a higher mean fit about as well as none and a lower one. The search starts from few,
#: since the final prior can add nulls and raise its slab, but its other candidates keep this mean.
FIRST_NULL_SHARE = 0.02
#: With fewer noisy rows the mean is a constant.
LEAST_ROWS = 30


@dataclass(frozen=True)
class WorkingResponse:
    mixture: Mixture
    #: The mean is level + slope·smooth.
    level: float
    slope: float = 0.0
    smooth: Start | None = None

    def __call__(self, rows: Rows) -> Rows:
        found = working_rows(self.observe(rows), self.mixture)
        measured = {name: getattr(found, name) for name in ("estimate", "dispersion", "ancillary")}
        return replace(rows, **measured, noise=found.noise)

    def observe(self, rows: Rows) -> Observed:
        mean: Floats = np.full(len(rows), self.level)
        if (start := self.smooth) is not None:
            predicted = start.smooth.predict(start.features.examples(rows))
            mean += self.slope * (response := start.features.response).restore(predicted)
            mean = rows.noise.space.as_prior_mean(mean, response.centre, 0.0)
        return rows.about(mean)


def fit_working_response(rows: Rows, context: Context, is_normal: bool) -> WorkingResponse:
    """`is_normal` says that the prior will have one component, and so no point mass."""
    rows = rows.head(RESPONSE_ROWS)
    rows = fit_response(rows).without_outliers(rows)
    if not len(rows := rows.where(rows.status == OK)):
        return WorkingResponse(Mixture.single(1.0), 0.0)
    if rows.noise.is_selected:
        observed = rows.about(np.zeros(len(rows)))
        variance = float(np.mean(observed.estimate**2 - observed.noise_variance / 2))
        single = Mixture.single(max(variance, least_variance(observed)))
        found = WorkingResponse(
            single if is_normal else selected_start(observed, single, FIRST_NULL_SHARE), 0.0
        )
    else:
        found = WorkingResponse(Mixture.single(1.0), rows.noise.space.typical_effect(rows))
    found = _with_prior_refitted(found, rows)
    for _ in range(STEPS):
        working = found(rows)
        if context.has_covariates and len(rows) >= LEAST_ROWS:
            found = replace(found, level=0.0, slope=1.0, smooth=start_fold(working, context))
        elif rows.noise.is_selected:
            break
        else:
            found = replace(found, level=rows.noise.space.typical_effect(working))
        found = _with_prior_refitted(found, rows)
    return found


def _with_prior_refitted(found: WorkingResponse, rows: Rows) -> WorkingResponse:
    """Under selection the mean and the variance stand in for each other, so both are moved."""
    observed = found.observe(rows)
    if not rows.noise.is_selected:
        return replace(found, mixture=fit_one_component(observed))
    fitted = fit_mixture(observed, found.mixture, may_shift=True)
    slope, centred = float(fitted.slope), replace(fitted, offsets=np.zeros(1), slope=1.0)
    level = slope * found.level + float(fitted.offsets[0])
    return WorkingResponse(centred, level, slope * found.slope, found.smooth)
