"""Options that give the estimates and their noise."""

from collections.abc import Mapping
from math import inf
from typing import Any, Literal, NamedTuple

from ebdask.base.errors import InputError
from ebdask.options.base import COLUMN, COLUMN_OR_NUMBER, PROBABILITY, OptionGroup, option
from ebdask.options.corrections import (
    COUNTS,
    DISPERSION,
    RULE,
    selection_parameters,
    withheld_parameters,
)


class NoiseForm(NamedTuple):
    #: The file in `ebdask/model/noise/` that models it. Stored models hold this name.
    family: str
    #: The options that it needs, and those that it also reads.
    needs: tuple[str, ...]
    takes: tuple[str, ...] = ()


#: The first form whose last needed option is given is the one meant.
NOISE_FORMS = (
    NoiseForm("gaussian", ("estimate", "se"), ("df",)),
    NoiseForm("gaussian", ("estimate", "variance"), ("df",)),
    NoiseForm("gaussian", ("estimate", "margin"), ("margin_level", "df")),
    NoiseForm("gaussian", ("ci_lower", "ci_upper"), ("estimate", "margin_level", "df")),
    NoiseForm("gaussian", ("estimate", "statistic"), ("df",)),
    NoiseForm("gaussian", ("estimate", "p_value"), ("df",)),
    NoiseForm("student", ("estimate", "count", "sd"), ("df",)),
    NoiseForm("student", ("estimate", "count", "sample_variance"), ("df",)),
    NoiseForm("binomial", ("successes", "trials")),
    NoiseForm("poisson", ("events", "exposure")),
    NoiseForm("unknown_sd", ("estimate", "count")),
)
#: No form gives the last two. One is made from an arm and its control, and one is found in a fit.
FAMILIES = frozenset([*(form.family for form in NOISE_FORMS), "lift", "tied"])
PAIRS = (("ci_lower", "ci_upper"), ("successes", "trials"), ("events", "exposure"))
#: The options whose columns hold the outcome itself.
OUTCOMES = ("estimate", "successes", "events", "ci_lower", "ci_upper")
#: Those that hold a sample's size, and those that go with any form of noise.
SIZES, CORRECTIONS = ("trials", "exposure", "count"), ("dispersion", "allocation")
ESTIMATED = "estimate"
#: By scale: the value that means no effect, and the range of possible values.
NO_EFFECT = {"identity": 0.0, "log": 1.0, "logit": 0.5, "fisher": 0.0}
RANGES = {"identity": (-inf, inf), "log": (0, inf), "logit": (0, 1), "fisher": (-1, 1)}
#: A column's name, or one number for all rows.
PerRow = str | float | None


def subject_of(recorded: Mapping[str, Any]) -> str:
    """What a run's options say is estimated: a column, or else the pair that stands for one."""
    pairs = (f"{recorded[a]} / {recorded[b]}" for a, b in PAIRS if recorded.get(a) is not None)
    return str(recorded["estimate"] or next(pairs))


class NoiseOptions(OptionGroup):
    estimate: str | None = option("The noisy estimate.", COLUMN, default=None)
    se: PerRow = option("Its standard error.", COLUMN_OR_NUMBER, default=None)
    variance: PerRow = option("Instead: its variance.", COLUMN_OR_NUMBER, default=None)
    margin: PerRow = option("Instead: its margin of error.", COLUMN_OR_NUMBER, default=None)
    ci_lower: str | None = option("Instead: its lower confidence limit.", COLUMN, default=None)
    ci_upper: str | None = option("With the lower limit: its upper one.", COLUMN, default=None)
    margin_level: float = option(
        "The confidence level of the margin or limits.", PROBABILITY, default=0.95
    )
    statistic: str | None = option("Instead: its z value, or with df its t.", COLUMN, default=None)
    p_value: str | None = option("Instead: its two-sided p-value.", COLUMN, default=None)
    df: PerRow = option(
        "The standard error's degrees of freedom, if it is estimated.",
        COLUMN_OR_NUMBER,
        default=None,
    )
    sd: PerRow = option(
        "Instead: the standard deviation of the values averaged.", COLUMN_OR_NUMBER, default=None
    )
    sample_variance: PerRow = option(
        "Instead: the variance of the values averaged.", COLUMN_OR_NUMBER, default=None
    )
    count: PerRow = option(
        "How many values. Alone, their one sd is fitted.", COLUMN_OR_NUMBER, default=None
    )
    scale: Literal["identity", "log", "logit", "fisher"] = option(
        "Where the noise is Gaussian: log for ratios, logit for shares, fisher for correlations.",
        default="identity",
    )
    successes: str | None = option(
        "Instead of an estimate: so many, out of the trials.", COLUMN, default=None
    )
    trials: PerRow = option(
        "How many trials there were, such as visitors.", COLUMN_OR_NUMBER, default=None
    )
    events: str | None = option("Instead of an estimate: a Poisson count.", COLUMN, default=None)
    exposure: PerRow = option(
        "With events: the time at risk, or the expected count.", COLUMN_OR_NUMBER, default=None
    )
    dispersion: PerRow = option(
        f"A factor on every noise variance, such as a design effect, or {ESTIMATED!r} to fit it.",
        DISPERSION,
        default=None,
    )
    selected_by: str | None = option(
        "The rule by which rows reached the table, such as 'abs(z) > 1.96'.", RULE, default=None
    )
    withheld: str | None = option(
        "The counts that a missing events or successes stands for, such as 1-9.",
        COUNTS,
        default=None,
    )

    def __post_init__(self) -> None:
        given = self._given()
        for first, second in PAIRS:
            if (first in given) != (second in given):
                raise InputError(f"Options {first!r} and {second!r} go together: give both.")
        if not set(given) & set(OUTCOMES):
            raise InputError(
                "Give either 'estimate' with its noise, 'successes' and 'trials', or 'events' and "
                "'exposure'."
            )
        form = self._form()
        name = form.needs[-1]
        if extra := [other for other in given if other not in (*form.needs, *form.takes)]:
            raise InputError(_conflict(name, extra[0]))
        if lacking := [other for other in form.needs if other not in given]:
            raise InputError(f"Options {name!r} and {lacking[0]!r} go together: give both.")
        if self.scale != "identity" and "estimate" not in (*form.needs, *form.takes):
            raise InputError(
                f"Option 'scale' does not apply to {form.needs[0]!r} and {name!r}, whose noise is "
                "modelled exactly: leave it out."
            )
        self._check_corrections(is_counted=form.needs[0] in ("successes", "events"))

    def _check_corrections(self, is_counted: bool) -> None:
        if self.withheld is not None and not is_counted:
            raise InputError("Option 'withheld' is for counts: give 'events' or 'successes'.")
        if self.dispersion == ESTIMATED and (name := self.partial_likelihood):
            raise InputError(
                f"With {name!r} the scatter cannot show 'dispersion': give a number or a column."
            )
        if self.selected_by is None:
            return
        if is_counted or self.noise_family == "unknown_sd":
            raise InputError(
                "Option 'selected_by' needs estimates with a stated noise, as from 'se'."
            )
        rule, (least, most) = selection_parameters(self.selected_by), RANGES[self.scale]
        if (limit := rule.get("selected_estimate")) is not None and not (
            least < limit < most and (rule["selected_side"] or least == -most)
        ):
            raise InputError(
                f"With scale {self.scale!r}, a 'selected_by' on the estimate needs a limit between "
                f"{least} and {most}, and abs() only if those are alike."
            )

    @property
    def partial_likelihood(self) -> str | None:
        """The option, if any, by which rows or their values are missing for a known reason."""
        return next((n for n in ("selected_by", "withheld") if getattr(self, n) is not None), None)

    @property
    def noise_family(self) -> str:
        family = "student" if self.df is not None else self._form().family
        # The count alone gives a correlation's variance.
        return "gaussian" if (family, self.scale) == ("unknown_sd", "fisher") else family

    @property
    def noise_parameters(self) -> dict[str, float]:
        """What the options say of the likelihood, beyond the columns that it reads."""
        found = selection_parameters(self.selected_by) if self.selected_by else {}
        found |= withheld_parameters(self.withheld) if self.withheld else {}
        # With `count` alone, the one variance that is fitted already is the dispersion.
        is_fitted = self.dispersion == ESTIMATED and self.noise_family != "unknown_sd"
        return found | ({"fits_dispersion": 1.0} if is_fitted else {})

    @property
    def measurements(self) -> dict[str, str | float]:
        """The column or number of each option that the noise is read from."""
        form = self._form()
        values = {name: getattr(self, name) for name in (*form.needs, *form.takes)}
        values["dispersion"] = None if self.dispersion == ESTIMATED else self.dispersion
        return {name: value for name, value in values.items() if value is not None}

    def _given(self) -> list[str]:
        in_forms = {name for form in NOISE_FORMS for name in (*form.needs, *form.takes)}
        declared = NoiseOptions.declared().items()
        named = (name for name, o in declared if o.default is None and name in in_forms)
        return [name for name in named if getattr(self, name) is not None]

    def _form(self) -> NoiseForm:
        for form in NOISE_FORMS:
            if getattr(self, form.needs[-1]) is not None:
                return form
        raise InputError(
            "Say how noisy the estimates are: give 'se', 'variance', 'margin', 'ci_lower' and "
            "'ci_upper', 'statistic', 'p_value', or 'count' with 'sd' or alone."
        )


def _conflict(name: str, extra: str) -> str:
    if extra == "df":
        return f"Option 'df' belongs to a standard error, and {name!r} gives none: leave it out."
    if extra == "estimate":
        return f"Give either 'estimate' with its noise, or counts with {name!r}, not both."
    return f"Give the noise one way only, not as {name!r} and {extra!r}."
