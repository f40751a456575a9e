"""Warnings and notes from the rows themselves, of a fit or of a scoring."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from ebdask.base.errors import counted
from ebdask.base.summary import RiskEstimate, WarningCode
from ebdask.checks.tally import Tally
from ebdask.model.noise.inputs import MISSING_COUNT
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.numerics.outliers import GROSS
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.parsing import WITHHELD, Problem
from ebdask.model.prepare.roles import Roles

#: A few rows without data are usual. This share suggests a failed join.
MANY_WITHOUT_DATA = 0.1
#: So are a few new levels. This share suggests another spelling, or another population.
MANY_UNSEEN = 0.1
#: From this share of the rows, withheld counts bias the prior enough to matter.
MANY_WITHHELD = 0.01
#: Even a true risk of 0 is stated this many standard errors lower in only 0.6% of runs.
NEGATIVE_RISK_Z = 2.5
#: A share of the rows means little until it is this many.
LEAST_ODD_ROWS = 3


def about_the_rows(
    census: Census, tally: Tally, fillers: Sequence[float]
) -> Iterator[tuple[WarningCode, str]]:
    """`fillers` are the values that the fit took for codes, in the input's units."""
    *filler_rows, zero_rows, separated = tally.filler_rows.tolist()
    without_data = int(census.by_status[PRIOR_ONLY]) - census.without_control
    yield from _fillers(dict(zip(fillers, filler_rows, strict=True)), zero_rows)
    if separated:
        yield (
            "separation",
            f"Found {counted(separated, 'estimate')} with a huge standard error and a z near 0. A "
            "regression leaves these when one group has no events (separation), and so do "
            "adjusted p-values near 1. They get the prior alone. Give counts, or a penalised fit.",
        )
    yield from about_the_remarks(census.remarks, census.rows)
    if outliers := int(tally.gross_outliers):
        yield (
            "gross_outliers",
            f"Found {counted(outliers, 'estimate')} over {GROSS:.0f} times as far from "
            "the prior mean as nearly all others. They were kept out of the fit and not shrunk: "
            "check them for errors of units or of entry, and name any code for no value in "
            "'missing'.",
        )
    for name, count in tally.unseen.items():
        if count > MANY_UNSEEN * census.rows:
            yield (
                "unseen_levels",
                f"In {count:,} of {census.rows:,} rows, covariate {name!r} has a level that the "
                "fit did not meet. It adds nothing to their prior means, so their intervals may be "
                "too narrow. Spell the levels as the fit's table did, or fit again with these "
                "rows.",
            )
    if census.repeated_ids:
        yield (
            "repeated_ids",
            f"Found {counted(census.repeated_ids, 'row')} with the id of an earlier row. All "
            "are kept, and are treated as independent. Remove duplicates, or add a column to 'id'. "
            "If they measure different things, name that column in 'metric'. If they are looks at "
            "one experiment over time, name that time in 'latest'.",
        )
    if without_data > MANY_WITHOUT_DATA * census.rows:
        lacks_counts = any(remark.oddity == MISSING_COUNT for remark in census.remarks)
        yield (
            "rows_without_data",
            f"{without_data:,} of {census.rows:,} rows lack an estimate or its noise, and get "
            "the prior alone. If that is unexpected, check the join or export that made the table."
            + " If an empty count means 0, fill it in."
            * lacks_counts,
        )
    yield from about_bad_rows(census.problems)


def about_withheld_counts(
    census: Census, least_count: int | None, coded_columns: Collection[str], roles: Roles
) -> Iterator[tuple[WarningCode, str]]:
    """By an agency's marks, or by the `least_count` that is shown if smaller ones are lacking."""
    missing = next((each for each in census.remarks if each.oddity == MISSING_COUNT), None)
    marked = {each.column for each in census.remarks if each.oddity == WITHHELD} | {*coded_columns}
    evidence = []
    if missing and missing.column in marked and missing.count >= MANY_WITHHELD * census.rows:
        found = counted(missing.count, "count")
        evidence.append(f"Column {missing.column!r} has an agency's mark in place of {found}.")
    if least_count:
        evidence.append(f"No count is from 1 to {least_count - 1}, though many are just above.")
    if evidence:
        yield (
            "withheld_counts",
            f"{' '.join(evidence)} If counts are withheld for being small, the rest are too high "
            f"to stand for them, and so are the results. {_remedy(least_count, missing, roles)}",
        )


def _remedy(least_count: int | None, missing: Problem | None, roles: Roles) -> str:
    if roles.has_arms:
        return "Get the counts, or shrink the rates without a control and set 'withheld'."
    if not least_count:
        return (
            "Set 'withheld' to the range that the agency states, such as '1-9'. If they are "
            "missing for another reason, leave those rows out with 'where'."
        )
    include = "" if missing else ", and include those rows with empty counts"
    return f"Set 'withheld' to '1-{least_count - 1}'{include}."


def about_bad_rows(problems: Sequence[Problem]) -> Iterator[tuple[WarningCode, str]]:
    for problem in problems:
        yield "bad_rows", f"{problem} Those rows get the prior alone; mend them in the input."


def about_the_risk(risk: RiskEstimate) -> Iterator[tuple[WarningCode, str]]:
    value, error = risk["value"] or 0, risk["se"] or 0
    if value < -NEGATIVE_RISK_Z * error:
        yield (
            "negative_risk",
            f"The estimated squared error is {value:.3g} ± {2 * error:.2g}, but no error is below "
            "0. So the standard errors overstate the noise, or a covariate shares it. Give raw "
            "estimates that were not shrunk, and name the 'group' of rows that share users.",
        )


def about_the_remarks(remarks: Sequence[Problem], rows: int) -> Iterator[tuple[WarningCode, str]]:
    """Shares near 0 are even on both the log and the logit scale: only the commoner is named."""
    commonest = {(r.column, r.noun): r for r in sorted(remarks, key=lambda r: r.count)}
    for remark in commonest.values():
        if code := _code(remark, rows):
            yield code, str(remark)


def notes_on(remarks: Sequence[Problem], rows: int) -> list[str]:
    """The remarks that are worth a note, but not a warning."""
    return [str(r) for r in remarks if r.oddity and r.oddity.is_noted and not _code(r, rows)]


def _code(remark: Problem, rows: int) -> WarningCode | None:
    assert remark.oddity is not None
    share = remark.oddity.warning_share
    is_many = share == 0 or remark.count >= max(share * rows, LEAST_ODD_ROWS)
    return remark.oddity.code if is_many else None


def _fillers(filler_rows: Mapping[float, int], zero_rows: int) -> Iterator[tuple[WarningCode, str]]:
    for value, count in filler_rows.items():
        # A small whole number is likely to be real in some other column.
        remedy = f"Set 'missing' to {value:.12g}, which applies to every column but the id."
        if abs(value) < 100:
            remedy = "Leave those cells empty, since 'missing' would blank it in other columns too."
        if count:
            yield (
                "filler_values",
                f"The estimate is {value:.12g} in {counted(count, 'row')}, which looks like a code "
                f"for no value. Those rows get the prior alone. {remedy}",
            )
    if zero_rows:
        yield (
            "filler_values",
            f"The estimate and its noise are both 0 in {counted(zero_rows, 'row')}. They are "
            "kept out of the fit. If they have no data, leave their noise empty. "
            "If they had no events, give 'events' and 'exposure' or 'successes' and "
            "'trials'.",
        )


def about_the_choice(outcomes: Sequence[str]) -> Iterator[tuple[WarningCode, str]]:
    """`outcomes` are the columns of the estimate by which `where` chose rows."""
    if outcomes:
        yield (
            "selected_on_significance",
            f"Option 'where' chooses rows by {outcomes[0]!r}, so the noise of those that remain is "
            "biased, and so are the results. Shrink all rows and choose afterwards, or give the "
            "rule as 'selected_by'. To leave out a code such as -999, name it in 'missing'.",
        )
