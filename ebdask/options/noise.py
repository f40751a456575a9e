"""Options that give the estimates and their noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ebdask.errors import InputError
from ebdask.options.base import COLUMN, COLUMN_OR_NUMBER, PROBABILITY, OptionGroup, option


class NoiseForm(NamedTuple):
    #: The file in `ebdask/noise/` that models it.
    family: str
    #: The options that it reads. The first names the column of outcomes.
    options: tuple[str, ...]


#: By the option that tells each form from the others. Stored models hold these keys.
NOISE_FORMS = {
    "se": NoiseForm("gaussian", ("estimate", "se")),
    "variance": NoiseForm("gaussian", ("estimate", "variance")),
    "margin": NoiseForm("gaussian", ("estimate", "margin", "margin_level")),
    "sd": NoiseForm("moderated", ("estimate", "sd", "count")),
    "trials": NoiseForm("binomial", ("successes", "trials")),
}
#: A column's name, or one number for all rows.
PerRow = str | float | None


def subject_of(recorded: Mapping[str, Any]) -> str:
    """What a run's options say is estimated: a column, or else the ratio that stands for one."""
    [form] = (NOISE_FORMS[name] for name in NOISE_FORMS if recorded.get(name) is not None)
    return recorded["estimate"] or " / ".join(str(recorded[name]) for name in form.options)


class NoiseOptions(OptionGroup):
    estimate: str | None = option("The noisy estimate.", COLUMN, default=None)
    se: PerRow = option("Its standard error.", COLUMN_OR_NUMBER, default=None)
    variance: PerRow = option("Instead: its variance.", COLUMN_OR_NUMBER, default=None)
    margin: PerRow = option("Instead: its margin of error.", COLUMN_OR_NUMBER, default=None)
    margin_level: float = option("The margin's confidence level.", PROBABILITY, default=0.95)
    sd: PerRow = option(
        "Instead: the standard deviation of the values averaged.", COLUMN_OR_NUMBER, default=None
    )
    count: PerRow = option("With sd: how many values.", COLUMN_OR_NUMBER, default=None)
    successes: str | None = option(
        "Instead of an estimate: a rate's numerator.", COLUMN, default=None
    )
    trials: PerRow = option("With successes: the denominator.", COLUMN_OR_NUMBER, default=None)

    def __post_init__(self) -> None:
        for first, second in (("sd", "count"), ("successes", "trials")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"Options {first!r} and {second!r} go together: give both.")
        if (self.estimate is None) == (self.successes is None):
            raise InputError("Give either 'estimate' with its noise, or 'successes' and 'trials'.")
        forms = self._forms_given()
        if not forms:
            raise InputError(
                "Say how noisy the estimates are: give 'se', 'variance', 'margin', "
                "or 'sd' and 'count'."
            )
        if len(forms) > 1:
            raise InputError(f"Give the noise one way only, not as {forms[0]!r} and {forms[1]!r}.")

    @property
    def noise_form(self) -> str:
        return self._forms_given()[0]

    def _forms_given(self) -> list[str]:
        return [form for form in NOISE_FORMS if getattr(self, form) is not None]
