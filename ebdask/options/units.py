"""Options for rows that measure one thing: a test over its segments, a school over the years."""

from collections.abc import Iterable

from ebdask.base.errors import InputError
from ebdask.options.arms_and_metrics import ExperimentOptions
from ebdask.options.base import COLUMN, COLUMNS, option, whole


class UnitOptions(ExperimentOptions):
    unit: str | Iterable[str] = option(
        "Columns that name what several rows measure, with independent noise.", COLUMNS, default=()
    )
    time: str | None = option(
        "With unit: a number or a date, along which effects drift.", COLUMN, default=None
    )
    window: int | None = option(
        "With time: the periods, up to its own, that each estimate covers.", whole(1), default=None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time is not None and not self.unit:
            raise InputError("Option 'time' needs 'unit', which names what is followed over time.")
        if self.window is not None and self.time is None:
            raise InputError("Option 'window' needs 'time', which says where each window ends.")
