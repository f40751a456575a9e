"""The input's columns by role."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError
from ebdask.model.noise.scales import RELATIVE, SCALES, Scale
from ebdask.model.prepare.column_names import distinct
from ebdask.model.prepare.expansions import Expansion
from ebdask.options.noise import OUTCOMES

#: More would leave too few rows in a sample that fits in memory.
MAX_COVARIATES = 2_000
#: Before the name of an option, among the measurements, where it is the control's.
OF_CONTROL = "control."


@dataclass(frozen=True)
class ExperimentRoles:
    """How the rows of one experiment belong together."""

    metric: str | None
    #: The column that marks the control's own rows, and the text that does. None means true.
    control_column: str | None
    control_value: str | None
    #: None if the rows are no arms.
    lift: str | None
    #: Whether the rows of a `group` compete for `prob_best`, though none is a control.
    is_contest: bool = False
    #: Models of formats 1 and 2 keep their rules for controls: see `lifts_of`.
    is_before_format_3: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.metric, self.control_column) if name is not None)


@dataclass(frozen=True)
class UnitRoles:
    """Which rows measure one thing, and when."""

    columns: tuple[str, ...]
    #: The columns that fix the folds: the unit's own or, with `group`, those that hold both.
    fold_by: tuple[str, ...]
    time: str | None
    window: int


@dataclass(frozen=True)
class Roles:
    """The input's columns by role."""

    id: tuple[str, ...]
    group: tuple[str, ...]
    keep: tuple[str, ...]
    noise_family: str
    scale: str
    #: For each option that gives the estimates or their noise, a column or one number.
    measurements: Mapping[str, str | float]
    covariates: tuple[str, ...]
    #: The covariates that are levels. Text columns join them once the types are known.
    levels: tuple[str, ...]
    #: Whether the learner sees the covariates as they came.
    keeps_frame: bool
    #: None for a table without arms or metrics.
    experiments: ExperimentRoles | None = None
    #: Tags and embeddings. Once they are surveyed, their names replace them among the covariates.
    expansions: tuple[Expansion, ...] = ()
    #: What the options say of the likelihood itself, as the first of its family's parameters.
    noise_parameters: Mapping[str, float] = field(default_factory=dict)
    units: UnitRoles | None = None

    @property
    def unit(self) -> tuple[str, ...]:
        return self.units.columns if self.units else ()

    @property
    def times(self) -> tuple[str, ...]:
        return (self.units.time,) if self.units and self.units.time else ()

    @property
    def owners(self) -> dict[str, str]:
        """The input's column behind each covariate."""
        expanded = {name: e.column for e in self.expansions for name in e.names}
        return {name: expanded.get(name, name) for name in self.covariates}

    @property
    def metric(self) -> str | None:
        return self.experiments.metric if self.experiments else None

    @property
    def has_arms(self) -> bool:
        return self.experiments is not None and self.experiments.lift is not None

    @property
    def compares_arms(self) -> bool:
        """Whether a `group` says which arms share a control, and so compete."""
        return self.has_arms and bool(self.group)

    @property
    def ranks_arms(self) -> bool:
        """Whether there is a `prob_best`: among arms and their control, or among arms alone."""
        return self.compares_arms or (self.experiments is not None and self.experiments.is_contest)

    @property
    def lift_rules(self) -> tuple[bool, bool]:
        """The options of `lifts_of`."""
        return self.is_relative, bool(self.experiments and self.experiments.is_before_format_3)

    @property
    def is_relative(self) -> bool:
        return self.experiments is not None and self.experiments.lift == "relative"

    @property
    def working_scale(self) -> Scale:
        """The scale that priors and posteriors are on."""
        return RELATIVE if self.is_relative else SCALES[self.scale]

    @property
    def has_links(self) -> bool:
        """Whether rows carry `Links`, which metrics and every structure need."""
        return self.experiments is not None or self.units is not None

    @property
    def control_measurements(self) -> dict[str, str | float]:
        named = self.measurements.items()
        return {n.removeprefix(OF_CONTROL): v for n, v in named if n.startswith(OF_CONTROL)}

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that say which row is which."""
        of_experiments = self.experiments.columns if self.experiments else ()
        return (*self.id, *self.group, *self.unit, *of_experiments)

    @property
    def numbers(self) -> tuple[str, ...]:
        return tuple(name for name in self.covariates if name not in self.levels)

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns of the estimate and its noise."""
        return tuple(n for n in self.measurements.values() if isinstance(n, str))

    @property
    def outcomes(self) -> list[str]:
        """The columns whose values move with the estimate's noise."""
        options = (*OUTCOMES, "statistic", "p_value")
        named = self.measurements.items()
        return [str(v) for name, v in named if name.removeprefix(OF_CONTROL) in options]

    @property
    def carried(self) -> tuple[str, ...]:
        return distinct((*self.id, *([] if self.metric is None else [self.metric]), *self.keep))

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns of groups and units that the output lacks. A run stores them beside it."""
        return tuple(n for n in distinct((*self.group, *self.unit)) if n not in self.carried)

    @property
    def columns(self) -> tuple[str, ...]:
        """All that are read."""
        lists = (expansion.column for expansion in self.expansions)
        named = *self.carried, *self.keys, *self.times, *self.measured
        return distinct((*named, *self.owners.values(), *lists))

    def expanded(self, expansions: Sequence[Expansion], columns: Collection[str]) -> "Roles":
        names = {expansion.column: expansion.names for expansion in expansions}
        if taken := [name for each in names.values() for name in each if name in columns]:
            raise InputError(f"Column {taken[0]!r} is named like a part of a list. Rename it.")
        covariates = tuple(part for name in self.covariates for part in names.get(name, [name]))
        refuse_too_many_covariates(len(covariates))
        return replace(self, covariates=covariates, expansions=tuple(expansions))

    def typed(self, schema: pa.Schema) -> "Roles":
        """These roles with text covariates as levels."""
        self.refuse_nested(schema)
        levels = (n for n in self.covariates if n in self.levels or _is_label(schema.field(n).type))
        return replace(self, levels=tuple(levels))

    def refuse_nested(self, schema: pa.Schema) -> None:
        for name in (*self.keys, *self.times, *self.measured, *self.covariates):
            if name in schema.names and pa.types.is_nested(schema.field(name).type):
                raise InputError(
                    f"Column {name!r} has the nested type {schema.field(name).type}. "
                    "Flatten it into plain columns. A list of text or numbers may also be named in "
                    "'covariates' or 'tags'."
                )


def _is_label(kind: pa.DataType) -> bool:
    return is_text(kind) or isinstance(kind, pa.BaseExtensionType)


def refuse_too_many_covariates(count: int) -> None:
    if count > MAX_COVARIATES:
        raise InputError(
            f"There are {count:,} covariates, and the limit is {MAX_COVARIATES:,}. "
            "Each tag, and each number of an embedding, counts as one."
        )
