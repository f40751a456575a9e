"""Try a proposal, and take the advice that its warnings give."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import ebdask
from ebdask.base.errors import InputError
from ebdask.base.summary import VOID_THE_RISK, WarningCode
from ebdask.cli.propose.names import Guess
from ebdask.options.fitting import Options
from ebdask.pipeline.check import Check, check_table

#: A larger table is validated but not fitted, so that `check` stays quick.
MOST_ROWS, MOST_METRICS = 100_000, 30
#: Advice that follows from the table alone. Only the user knows a `dispersion` or `allocation`.
ADVICE = re.compile(
    r"[Ss]et '?(scale|bad_rows|withheld|selected_by)'? to "
    r"(?:the rule, which seems to be )?'([^']+)'|Set '(sequential)'"
)


@dataclass(frozen=True)
class Trial:
    options: Guess
    #: None if the options themselves were refused.
    check: Check | None
    refusal: InputError | None
    warnings: list[tuple[WarningCode, str]]

    @property
    def withdrawals(self) -> list[tuple[WarningCode, str]]:
        return [(code, text) for code, text in self.warnings if code in VOID_THE_RISK]

    @property
    def complaints(self) -> list[str]:
        return [str(self.refusal)] if self.refusal else [text for _, text in self.withdrawals]

    @property
    def advice(self) -> Guess:
        found = ADVICE.findall(" ".join(self.complaints))
        return {option or switch: value or True for option, value, switch in found}


def best_trial(data: str, options: Guess) -> Trial:
    """Advice is kept only if the run is then accepted, and with fewer complaints than before."""
    trial, tried = _tried(data, options), set(options)
    while advice := [each for each in trial.advice.items() if each[0] not in tried]:
        option, value = advice[0]
        tried.add(option)
        advised = _tried(data, trial.options | {option: value})
        if not advised.refusal and (
            trial.refusal or len(advised.complaints) < len(trial.complaints)
        ):
            trial = advised
    return trial


def _tried(data: str, options: Guess) -> Trial:
    try:
        found = check_table(data, Options.parse(options))
    except InputError as error:
        return Trial(options, None, error, [])
    warnings = found.warnings
    is_small = sum(found.rows_by_status.values()) <= MOST_ROWS and found.metrics <= MOST_METRICS
    if is_small and not found.refusal:
        with suppress(InputError), _quietly():
            raised = ebdask.shrink(data, **options).summary["warnings"]
            warnings = [(warning["code"], warning["message"]) for warning in raised]
    return Trial(options, found, found.refusal, warnings)


@contextmanager
def _quietly() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
