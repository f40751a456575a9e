"""Warnings from what a fit saw. A scoring repeats those that void the risk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ebdask.base.summary import VOID_THE_RISK, RunWarning, WarningCode
from ebdask.checks.covariates import Leak
from ebdask.checks.model_check import CheckFindings
from ebdask.checks.warnings.diagnoses import diagnoses
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.variance import LEAST_FOLD_ROWS

#: Covariates are useless if, even 1.5 standard errors higher, they explain less than this share.
USELESS_SHARE = 0.005
#: A fitted noise variance is unclear if it is within three standard errors of 0.
MOST_NOISE_ERROR = 1 / 3
#: A truncated likelihood needs so many rows to keep its false signs near their stated rate. With
#: fewer degrees of freedom, the errors that a rule on t kept are much smaller than is usual.
FEW_SELECTED, LEAST_SELECTED_DEGREES = 60, 8
#: These are about the fit's own rows. The other codes that void the risk leave the model unsound.
PASSING = ("filler_values", "negative_risk", "stale_model")
IN_THE_FIT = "In the fit: "


@dataclass(frozen=True)
class ModelFindings:
    leaks: Sequence[Leak] = ()
    noise_tie: str | None = None
    #: The column, and why it seems to hold ratios.
    ratios: tuple[str, str] | None = None
    #: The option, its column, and the option that the column's name suggests.
    misnamed: tuple[str, str, str] | None = None
    noise_error: float = 0.0
    #: Whether a prior of several components was asked for, though the noise is skewed.
    is_shaped_by_noise: bool = False
    #: For rows that were selected on t or p: the median degrees of freedom.
    selected_degrees: float = float("inf")
    has_zero_prior_variance: bool = False
    #: With its standard error.
    explained_share: tuple[float, float] | None = None
    fold_rows: Sequence[int] = ()


def about_the_model(
    seen: ModelFindings, checked: CheckFindings, roles: Roles, is_scoring: bool
) -> Iterator[tuple[WarningCode, str]]:
    # A covariate may show both signs. A level then counts as shared noise, and a number as a leak.
    if (shared := checked.agreement) and shared.kind == "level":
        seen = replace(seen, leaks=[leak for leak in seen.leaks if leak.covariate != shared.column])
    elif shared and shared.column in [leak.covariate for leak in seen.leaks]:
        checked = replace(checked, agreement=None)
    named = list(_misstated_input(seen, roles))
    found = [*named, *diagnoses(checked, {code for code, _ in named}, roles, is_scoring)]
    yield from found
    if seen.has_zero_prior_variance and len(found) == len(named) and not seen.leaks:
        yield (
            "zero_prior_variance",
            "The prior variance that fits best is 0: beyond the prior means, the estimates differ "
            "by no more than noise. Rely on the intervals, and do not rank rows by small "
            "differences.",
        )
    if "selected_side" in roles.noise_parameters and 0 < sum(seen.fold_rows) < FEW_SELECTED:
        yield (
            "few_selected",
            f"Only {sum(seen.fold_rows)} rows show how much 'selected_by' inflates them, so the "
            f"correction is unsteady. It needs {FEW_SELECTED} or more, and is sound from about "
            "200. Include the rows that a looser rule would keep.",
        )
    explained, error = seen.explained_share or (1.0, 0.0)
    if explained + 1.5 * error < USELESS_SHARE:
        yield (
            "useless_covariates",
            f"The covariates explain {max(explained, 0):.1%} of the variance of the estimates, out "
            "of fold, in mean and spread together. The result is still valid; drop them, or find "
            "better ones.",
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


def _misstated_input(seen: ModelFindings, roles: Roles) -> Iterator[tuple[WarningCode, str]]:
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
            "itself, divide the standard error by the ratio first. If the estimates are positive "
            "only because each was given its raising direction, set 'symmetric' instead.",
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
            "proportional error, set scale to 'log' and give the error over the estimate. For a "
            "correlation, set scale to 'fisher', and give 'count' in place of the error.",
        )
    if seen.is_shaped_by_noise:
        yield (
            "se_from_estimate",
            "The standard errors follow their estimates, so the noise is skewed, and this prior "
            "takes that for the shape of the effects. Set 'prior' to 'auto' or 'varying'.",
        )
    if seen.selected_degrees < LEAST_SELECTED_DEGREES:
        yield (
            "unclear_noise",
            f"With {seen.selected_degrees:.3g} degrees of freedom, 'selected_by' keeps rows whose "
            "errors were too small by chance, which hides how large errors usually are. Give all "
            "rows, or give moderated errors with their total 'df'.",
        )
    if seen.noise_error > MOST_NOISE_ERROR:
        reason = "falls too little with the count. Give 'sd' too, as a column or one number."
        if "fits_dispersion" in roles.noise_parameters:
            reason = (
                "must be seen to grow with the noise, and these rows are too few or too alike in "
                "precision. Give 'dispersion' as a number or a column."
            )
        yield (
            "unclear_noise",
            f"The noise variance is known only to ± {2 * seen.noise_error:.0%}, since the scatter "
            f"{reason}",
        )
