"""The likeliest cause of what the model check found, with a remedy."""

from collections.abc import Collection, Iterator

from ebdask.base.summary import WarningCode
from ebdask.checks.model_check import CheckFindings
from ebdask.checks.model_check.agreement import Agreement
from ebdask.checks.model_check.blur import Edge
from ebdask.checks.model_check.predictive import Misfit
from ebdask.model.noise.dispersion import FittedDispersion
from ebdask.model.numerics.scatter import LowScatter
from ebdask.model.prepare.roles import Roles


def diagnoses(
    found: CheckFindings, named: Collection[WarningCode], roles: Roles, is_scoring: bool
) -> Iterator[tuple[WarningCode, str]]:
    """Causes come before their symptoms, which are left out. `named` are causes already known."""
    is_tied = "se_from_estimate" in named
    if found.agreement:
        yield "shared_noise", _shared_noise(found.agreement)
    elif (kept := found.significance_filter) and not is_tied:
        yield (
            "selected_on_significance",
            f"Rows seem to have been kept for significance: {kept.evidence}. "
            f"{_too_large(kept.rule)} An agency that withholds imprecise estimates has the same "
            "effect. If tests were stopped on reaching significance, set 'sequential'.",
        )
    elif {"leaky_covariate", "wrong_scale"} & set(named):
        return
    elif found.early_stopping and not is_tied:
        yield (
            "stopped_early",
            f"Tests seem to have stopped on reaching significance: {found.early_stopping}. "
            "The prior takes that luck for an effect. Set 'sequential'.",
        )
    elif found.low_scatter:
        yield _low_scatter(found.low_scatter, "p_value" in roles.measurements)
    elif found.edge and not named:
        yield _edge(found.edge, "p_value" in roles.measurements)
    elif found.misfit and not named:
        yield _misfit(found.misfit, is_scoring)
    selections = found.significance_filter, found.edge, found.early_stopping
    if found.dispersion and not any([named, found.agreement, found.low_scatter, *selections]):
        yield "unexpected_scatter", _unexpected_scatter(found.dispersion)


def _too_large(rule: str | None) -> str:
    remedy = f"set 'selected_by' to the rule, which seems to be {rule!r}"
    if rule is None:
        remedy = "keep only those that one rule chose, and give it as 'selected_by'"
    return (
        "Such estimates are too large, and so are the results. Include the rows that were left "
        f"out, or {remedy}."
    )


def _unexpected_scatter(found: FittedDispersion) -> str:
    factor, margin = (float(f"{value:.2g}") for value in (found.factor, 2 * found.error))
    harm, effects = ("narrow", "more") if found.factor > 1 else ("wide", "less")
    return (
        f"The scatter grows with the noise variance {factor:g} ± {margin:g} "
        "times as fast as it should. If the noise is misstated, as by clustering, weights or "
        f"overdispersion, the intervals are too {harm} and the probabilities wrong: set "
        "'dispersion' to that factor, or to 'estimate'. The run assumes instead that true effects "
        f"vary {effects} in noisy rows. If they do, set 'dispersion' to 1."
    )


def _shared_noise(found: Agreement) -> str:
    evidence = f"by only {found.ratio:.0%} of what their standard errors say"
    if found.kind == "totals":
        return (
            f"Some rows seem to be totals of the rows beside them, from which they differ "
            f"{evidence}. Their data count twice. Leave the totals out with 'where'."
        )
    rows = f"Rows with one value of {found.column!r}" if found.column else "Neighbouring rows"
    return (
        f"{rows} differ {evidence}, so they seem to share noise, which the prior takes for an "
        "effect. For running totals, name their time in 'latest' and leave it out of 'id'. For "
        "lifts over one control, give 'control_arm' or 'control'. For overlapping periods, "
        "give 'unit', 'time' and 'window'. For linked variants, keep rows that are not linked, or "
        "name what they share as 'group'."
    )


def _low_scatter(found: LowScatter, has_p_values: bool) -> tuple[WarningCode, str]:
    which = "The" if found.share == 1 else f"The noisiest {found.share:.0%} of the"
    advice = (
        "Check that a variance, a margin or a standard deviation was not given as 'se', that the "
        "units match, and that they were not shrunk or smoothed already. If the errors are "
        "cautious by design, as always-valid limits are, give 'dispersion' or set it to 'estimate'."
    )
    if has_p_values:
        advice = (
            "Adjusted p-values (padj, FDR) do this, and one-sided ones. Give raw, two-sided ones."
        )
    return (
        "se_too_large" if found.share == 1 else "underdispersed",
        f"{which} estimates scatter about their prior means by only {found.ratio:.0%} of their "
        f"standard errors, which noise alone rules out. {advice}",
    )


def _edge(found: Edge, has_p_values: bool) -> tuple[WarningCode, str]:
    (start, end), (below, inside, above) = found.window, found.counts
    evidence = (
        f"{inside:,} rows have {found.axis} from {start:.3g} to {end:.3g}, but {below:,} and "
        f"{above:,} in the windows on either side. Noise would have blurred that."
    )
    one_sided = " One-sided p-values do this too: give two-sided ones." * has_p_values
    if found.is_a_floor:
        cause = "Rows seem to have been kept for their size"
        return (
            "selected_on_significance",
            f"{cause}: {evidence} {_too_large(found.rule)}{one_sided}",
        )
    return (
        "model_misfit",
        f"The estimates have an edge or a spike: {evidence} They may have been filtered, capped, "
        f"imputed or shrunk. Give all rows, with their raw estimates.{one_sided}",
    )


def _misfit(found: Misfit, is_scoring: bool) -> tuple[WarningCode, str]:
    signs = ""
    if found.false_signs is not None:
        signs = f", and a selection at 5% would have {found.false_signs:.0%} false signs"
    evidence = (
        f"The estimates depart from what the model predicts, {found.facet}: standardised residuals "
        f"have a mean of {found.mean:.2g} and an sd of {found.sd:.2g}, where 0 and 1 are due. Its "
        f"95% intervals would cover about {found.coverage:.0%}{signs}."
    )
    if is_scoring:
        return "stale_model", f"{evidence} Check that the units are the fit's, or fit again."
    return (
        "model_misfit",
        f"{evidence} Leave 'learner' and 'prior' at 'auto', and name columns of unlike units in "
        "'metric'. If that is so already, the standard errors are likely to be wrong.",
    )
