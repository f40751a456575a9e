"""Warnings from what a fit saw. A scoring repeats those that void the risk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ebdask.base.summary import VOID_THE_RISK, RunWarning, WarningCode
from ebdask.checks.covariates import Leak
from ebdask.checks.shared_noise import SharedNoise
from ebdask.model.numerics.scatter import LowScatter
from ebdask.model.priors.variance import LEAST_FOLD_ROWS

#: Covariates are useless if, even 1.5 standard errors higher, they explain less than this share.
USELESS_SHARE = 0.005
#: A fitted noise variance is unclear if it is within three standard errors of 0.
MOST_NOISE_ERROR = 1 / 3
#: These are about the fit's own rows. The other codes that void the risk leave the model unsound.
PASSING = ("filler_values", "negative_risk")
IN_THE_FIT = "In the fit: "


@dataclass(frozen=True)
class ModelFindings:
    leaks: Sequence[Leak] = ()
    shared_noise: SharedNoise | None = None
    noise_tie: str | None = None
    low_scatter: LowScatter | None = None
    significance_filter: str | None = None
    #: The column, and why it seems to hold ratios.
    ratios: tuple[str, str] | None = None
    #: The option, its column, and the option that the column's name suggests.
    misnamed: tuple[str, str, str] | None = None
    noise_error: float = 0.0
    has_zero_prior_variance: bool = False
    #: With its standard error.
    explained_share: tuple[float, float] | None = None
    fold_rows: Sequence[int] = ()


def about_the_model(seen: ModelFindings) -> Iterator[tuple[WarningCode, str]]:
    yield from _misstated_input(seen)
    # A leak or a filter also lowers the scatter, and these two would then mislead.
    is_explained = bool(seen.leaks or seen.significance_filter or seen.ratios or seen.shared_noise)
    if seen.low_scatter and not is_explained:
        yield _low_scatter(seen.low_scatter)
    if seen.has_zero_prior_variance and not (seen.low_scatter or is_explained):
        yield (
            "zero_prior_variance",
            "The prior variance that fits best is 0: beyond the prior means, the estimates differ "
            "by no more than noise. Rely on the intervals, and do not rank rows by small "
            "differences.",
        )
    explained, error = seen.explained_share or (1.0, 0.0)
    if explained + 1.5 * error < USELESS_SHARE:
        yield (
            "useless_covariates",
            f"The covariates explain {max(explained, 0):.1%} of the variance of the "
            "estimates, out of fold. The result is still valid; drop them, or find better ones.",
        )
    if small := [str(f) for f, count in enumerate(seen.fold_rows) if count < LEAST_FOLD_ROWS]:
        yield (
            "small_folds",
            f"Fewer than {LEAST_FOLD_ROWS} noisy rows are in fold {', '.join(small)}, so the prior "
            "variance there is pooled over all folds. More rows or groups would steady the result.",
        )


def from_the_fit(warnings: Sequence[RunWarning], is_scoring: bool) -> list[tuple[WarningCode, str]]:
    """The warnings of a model's run that a scoring repeats: those about the model itself."""
    return [
        (warning["code"], IN_THE_FIT + warning["message"].removeprefix(IN_THE_FIT))
        for warning in warnings
        if warning["code"] in VOID_THE_RISK
        and warning["code"] not in PASSING
        and (not is_scoring or warning["message"].startswith(IN_THE_FIT))
    ]


def _misstated_input(seen: ModelFindings) -> Iterator[tuple[WarningCode, str]]:
    if seen.misnamed:
        option, column, suited = seen.misnamed
        yield (
            "misnamed_noise",
            f"Column {column!r} is given as {option!r}, but its name suggests {suited!r}, and one "
            f"is the square of the other. Give it as {suited!r} or, if it is right, rename it.",
        )
    if seen.ratios:
        yield (
            "wrong_scale",
            f"Column {seen.ratios[0]!r} seems to hold ratios: {seen.ratios[1]}. Set scale to "
            "'log', which expects the noise of the logarithm. If yours is that of the ratio "
            "itself, divide the standard error by the ratio first.",
        )
    if shared := seen.shared_noise:
        yield (
            "shared_noise",
            f"Rows with one value of {shared.covariate!r} differ by only {shared.ratio:.0%} of "
            "what their standard errors say, so they seem to share noise, as lifts over one "
            "control do. The prior means then take that noise for an effect. Name the column that "
            "they share as 'group', or give the arms with 'control_arm' or 'control'. If they "
            "share nothing, the standard errors are too large.",
        )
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
            "shrinkage and the stated risk. Give the counts instead: 'events' and 'exposure' for a "
            "Poisson rate or ratio, or 'successes' and 'trials' for a share. For a ratio with a "
            "proportional error, set scale to 'log' and give the error over the estimate.",
        )
    if seen.significance_filter and not seen.noise_tie:
        yield (
            "selected_on_significance",
            f"Rows seem to have been kept for significance: {seen.significance_filter}. Such "
            "estimates are too large, and so are the results. Include the rows that were left out. "
            "An agency that withholds imprecise estimates has the same effect.",
        )
    if seen.noise_error > MOST_NOISE_ERROR:
        yield (
            "unclear_noise",
            f"The noise variance is known only to ± {2 * seen.noise_error:.0%}, since the scatter "
            "falls too little with the count. Give 'sd' too, as a column or one number.",
        )


def _low_scatter(found: LowScatter) -> tuple[WarningCode, str]:
    evidence = (
        f"scatter about their prior means by only {found.ratio:.0%} of their standard errors, "
        "which noise alone rules out."
    )
    if found.share == 1:
        return (
            "se_too_large",
            f"The estimates {evidence} Check that a variance, a margin or a standard deviation was "
            "not given as 'se', that the units match, and that they were not shrunk already.",
        )
    return (
        "underdispersed",
        f"The noisiest {found.share:.0%} of the estimates {evidence} If they were shrunk or "
        "smoothed already, give the raw estimates. If not, check those standard errors: a "
        "variance given as 'se' does this too.",
    )
