"""Warnings. Each has a stable code, and a message with the evidence and a remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.assess.covariates import Leak
from ebdask.errors import counted
from ebdask.numerics.outliers import GROSS
from ebdask.priors.variance import LEAST_ROWS
from ebdask.summary import RunWarning, WarningCode

#: With any of these, the noise is not what the estimates of risk assume.
VOID_THE_RISK = ("leaky_covariate", "se_from_estimate", "se_too_large")
#: A few rows without data are usual. This share suggests a failed join.
MANY_WITHOUT_DATA = 0.1
#: Covariates are useless if, even 1.5 standard errors higher, they explain less than this share.
USELESS_SHARE = 0.005
#: Mean r²/σ² must be below this to matter, and this many standard errors below 1 (p = 0.0007).
LEAST_SCATTER, SCATTER_Z = 0.9, 3.2


@dataclass(frozen=True)
class ModelFindings:
    """What a fit saw. A scoring fits nothing, and leaves these as they are."""

    leaks: Sequence[Leak] = ()
    noise_tie: str | None = None
    #: The mean of r²/σ², and its degrees of freedom.
    scatter: tuple[float, int] | None = None
    prior_variance: float | None = None
    #: With its standard error.
    explained_share: tuple[float, float] | None = None
    fold_rows: Sequence[int] = ()


@dataclass(frozen=True)
class RowFindings:
    rows: int
    without_data: int
    repeated_ids: int
    bad_rows: Sequence[str]
    gross_outliers: int


def warnings_for(model: ModelFindings, rows: RowFindings) -> list[RunWarning]:
    found = (*_about_the_model(model), *_about_the_rows(rows))
    return [RunWarning(code=code, message=message) for code, message in found]


def _about_the_model(seen: ModelFindings) -> Iterator[tuple[WarningCode, str]]:
    for leak in seen.leaks[:5]:
        yield (
            "leaky_covariate",
            f"Covariate {leak.covariate!r} gives the estimate away: rows alike in one differ in "
            f"the other by {leak.closeness:.0%} of what noise alone would cause. Remove it if it "
            "is computed from the outcome, since the stated gain is then false; if it is not, the "
            "standard errors are too large.",
        )
    if seen.noise_tie:
        yield (
            "se_from_estimate",
            f"The standard error is computed from the estimate: {seen.noise_tie}. That biases the "
            "shrinkage and the stated risk. For rates give 'successes' and 'trials'; otherwise "
            "compute it from a pooled value.",
        )
    scatter, rows = seen.scatter or (1.0, 1)
    # The cube root of a chi-squared mean is close to normal (Wilson and Hilferty, 1931).
    is_overstated = scatter < LEAST_SCATTER and np.cbrt(scatter) < 1 - SCATTER_Z * np.sqrt(
        2 / 9 / rows
    )
    if is_overstated and not seen.leaks:
        yield (
            "se_too_large",
            f"The estimates scatter about their prior means by only {np.sqrt(scatter):.0%} of "
            "their standard errors, which noise alone rules out. Check that a variance, a margin "
            "or a standard deviation was not given as 'se', and that the units match.",
        )
    if seen.prior_variance == 0 and not (is_overstated or seen.leaks):
        yield (
            "zero_prior_variance",
            "The estimated prior variance is 0: beyond the prior means, the estimates differ by no "
            "more than noise. Rely on the intervals, and do not rank rows by small differences.",
        )
    explained, error = seen.explained_share or (1.0, 0.0)
    if explained + 1.5 * error < USELESS_SHARE:
        yield (
            "useless_covariates",
            f"The covariates explain {max(explained, 0):.1%} of the variance of the "
            "estimates, out of fold. The result is still valid; drop them, or find better ones.",
        )
    if small := [str(f) for f, count in enumerate(seen.fold_rows) if count < LEAST_ROWS]:
        yield (
            "small_folds",
            f"Fewer than {LEAST_ROWS} noisy rows are in fold {', '.join(small)}, so the prior "
            "variance there is pooled over all folds. More rows or groups would steady the result.",
        )


def _about_the_rows(seen: RowFindings) -> Iterator[tuple[WarningCode, str]]:
    if seen.gross_outliers:
        yield (
            "gross_outliers",
            f"Found {counted(seen.gross_outliers, 'estimate')} over {GROSS:.0f} times as far from "
            "the prior mean as nearly all others. They were kept out of the fit and not shrunk: "
            "check them for errors of units or of entry.",
        )
    if seen.repeated_ids:
        yield (
            "repeated_ids",
            f"Found {counted(seen.repeated_ids, 'row')} with the id of an earlier row. All are "
            "kept, and are treated as independent. Remove duplicates, or add a column to 'id'.",
        )
    if seen.without_data > MANY_WITHOUT_DATA * seen.rows:
        yield (
            "rows_without_data",
            f"{seen.without_data:,} of {seen.rows:,} rows lack an estimate or its noise, and get "
            "the prior alone. If that is unexpected, check the join or export that made the table.",
        )
    for problem in seen.bad_rows:
        yield "bad_rows", f"{problem} Those rows get the prior alone; mend them in the input."
