"""Match the options' names and patterns to the input's columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from glob import has_magic
from math import isfinite

import pyarrow as pa

from ebdask.base.arrow.frames import UNNAMED_INDEX
from ebdask.base.arrow.structs import fields_of
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError, did_you_mean
from ebdask.model.noise.scales import RELATIVE, SCALES, Scale
from ebdask.model.prepare.expansions import Expansion
from ebdask.options.base import COLUMN
from ebdask.options.fitting import Options
from ebdask.options.noise import CORRECTIONS, OUTCOMES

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
        return _distinct((*self.id, *([] if self.metric is None else [self.metric]), *self.keep))

    @property
    def columns(self) -> tuple[str, ...]:
        """All that are read."""
        lists = (expansion.column for expansion in self.expansions)
        named = *self.carried, *self.keys, *self.times, *self.measured
        return _distinct((*named, *self.owners.values(), *lists))

    def expanded(self, expansions: Sequence[Expansion], columns: Collection[str]) -> "Roles":
        names = {expansion.column: expansion.names for expansion in expansions}
        if taken := [name for each in names.values() for name in each if name in columns]:
            raise InputError(f"Column {taken[0]!r} is named like a part of a list. Rename it.")
        covariates = tuple(part for name in self.covariates for part in names.get(name, [name]))
        _refuse_too_many(covariates)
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


def resolve_roles(
    options: Options, columns: Sequence[str], structs: Mapping[str, pa.DataType]
) -> Roles:
    def find_all(names: Iterable[str]) -> tuple[str, ...]:
        return _distinct(find_column(name, columns) for name in _split(names, columns))

    ids, group = find_all(options.id), find_all(options.group)
    keep = _expand(options.keep, columns, skip=())
    # A struct that is kept brings its fields along, so a pattern need not, and no role takes them.
    within = fields_of({name: structs[name] for name in keep if name in structs})
    named = {found for name in _split(options.keep, columns) for found in spellings(name, columns)}
    keep = tuple(name for name in keep if name in named or name not in within)
    measurements = _find_measurements(options.measurements, columns)
    for name, found in _find_measurements(options.control_measurements, columns).items():
        if (
            isinstance(found, str)
            and found == measurements[name]
            and name not in CORRECTIONS
            and (name in OUTCOMES or name not in (options.control or ()))
        ):
            raise InputError(f"Option 'control' must name the control's own {name!r}.")
        measurements[OF_CONTROL + name] = found
    noise = options.noise_family, options.scale, measurements
    roles = Roles(ids, group, keep, *noise, (), (), options.has_own_regressor)
    experiments = _experiment_roles(options, columns)
    roles = replace(roles, experiments=experiments, noise_parameters=options.noise_parameters)
    if roles.metric in (*ids, *group):
        # An experiment's metrics share its id, and so its fold.
        ids, group = (tuple(n for n in names if n != roles.metric) for names in (ids, group))
        roles = replace(roles, id=ids, group=group)
    if options.unit:
        roles = replace(roles, units=_unit_roles(find_all(options.unit), roles, options, columns))
    taken = {*roles.carried, *roles.keys, *roles.measured}
    plain = [name for name in columns if name not in structs]
    covariates = _expand(options.covariates, plain, skip=taken, unmatched=within)
    others = set(columns) - set(covariates)
    levels, tags = (_expand(names, plain, others) for names in (options.categorical, options.tags))
    if both := set(levels) & set(tags):
        raise InputError(f"Column {min(both)!r} cannot be both 'categorical' and 'tags'.")
    covariates = _distinct((*covariates, *levels, *tags))
    for outcome in (measurements.get(of + name) for name in OUTCOMES for of in ("", OF_CONTROL)):
        if outcome in covariates:
            raise InputError(
                f"Column {outcome!r} is what is being estimated, so it cannot be a covariate."
            )
    _refuse_too_many(covariates)
    return replace(
        roles, covariates=covariates, levels=levels, expansions=tuple(map(Expansion, tags))
    )


def _refuse_too_many(covariates: Sequence[str]) -> None:
    if len(covariates) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(covariates):,} covariates, and the limit is {MAX_COVARIATES:,}. "
            "Each tag, and each number of an embedding, counts as one."
        )


def _find_measurements(
    given: Mapping[str, str | float], columns: Sequence[str]
) -> dict[str, str | float]:
    return {
        name: _column_or_number(name, value, columns)
        if Options.declared()[name].kind is not COLUMN
        else find_column(str(value), columns)
        for name, value in given.items()
    }


def _experiment_roles(options: Options, columns: Sequence[str]) -> ExperimentRoles | None:
    if options.metric is None and not options.has_arms and not options.is_contest:
        return None
    column, value = options.control_arm, None
    if column is not None and "=" in column and not spellings(column, columns):
        column, value = (text.strip() for text in column.split("=", 1))
    metric, column = (name and find_column(name, columns) for name in (options.metric, column))
    lift = options.lift if options.has_arms else None
    return ExperimentRoles(metric, column, value, lift, options.is_contest)


def _unit_roles(
    unit: tuple[str, ...], roles: Roles, options: Options, columns: Sequence[str]
) -> UnitRoles:
    """`fold_by` is left empty if only the rows can show it."""
    unit = tuple(name for name in unit if name != roles.metric)
    time = options.time and find_column(options.time, columns)
    if not unit or time in unit:
        raise InputError(
            "Option 'unit' names what several rows measure, without their 'time' or their 'metric'."
        )
    if measured := set(roles.outcomes) & {*unit, time}:
        raise InputError(
            f"Column {min(map(str, measured))!r} is what is being estimated, so it cannot be "
            "'unit' or 'time'."
        )
    fold_by = tuple(name for name in unit if name in roles.group) if roles.group else unit
    return UnitRoles(unit, fold_by, time, options.window or 1)


def roles_in_new_table(fitted: Roles, columns: Sequence[str]) -> Roles:
    """A fit's roles in a table to score, which may lack `keep` columns, or all the estimates."""

    def find_all(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(find_column(name, columns) for name in names)

    corrections = [fitted.measurements.get(name) for name in CORRECTIONS]
    is_measured = any(spellings(n, columns) for n in fitted.measured if n not in corrections)
    is_measured |= not (fitted.id or fitted.covariates)
    found = (
        dict(zip(fitted.measured, find_all(fitted.measured), strict=True)) if is_measured else {}
    )
    if experiments := fitted.experiments:
        names = experiments.metric, experiments.control_column
        metric, column = (name and find_column(name, columns) for name in names)
        experiments = replace(experiments, metric=metric, control_column=column)
    if units := fitted.units:
        time = units.time and find_column(units.time, columns)
        units = UnitRoles(find_all(units.columns), find_all(units.fold_by), time, units.window)
    return replace(
        fitted,
        experiments=experiments,
        units=units,
        id=find_all(fitted.id),
        group=find_all(fitted.group),
        keep=find_all(name for name in fitted.keep if spellings(name, columns)),
        measurements={option: found.get(str(v), v) for option, v in fitted.measurements.items()},
        covariates=tuple(
            n if n != o else find_column(n, columns) for n, o in fitted.owners.items()
        ),
        expansions=tuple(
            replace(e, column=find_column(e.column, columns)) for e in fitted.expansions
        ),
        levels=find_all(fitted.levels),
    )


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column of that name, or else the only one that differs just in case or spaces."""
    found = spellings(name, columns)
    if not found and spellings(f"{name}_2", columns):  # A header's repeated names are numbered.
        found = spellings(f"{name}_1", columns) and [f"{name}_1", f"{name}_2"]
    if len(found) > 1:
        raise InputError(f"{name!r} could mean {found[0]!r} or {found[1]!r}. Spell it exactly.")
    if not found:
        columns = [column for column in columns if not UNNAMED_INDEX.fullmatch(column)]
        listed = ", ".join(map(repr, columns[:12])) + (", ..." if len(columns) > 12 else "")
        hint = did_you_mean(name, columns) or f" It has {listed or 'no columns'}."
        raise InputError(f"No column {name!r} in the input.{hint}")
    return found[0]


def spellings(name: str, columns: Sequence[str]) -> list[str]:
    if name in columns:
        return [name]
    return [column for column in columns if loosely(column) == loosely(name)]


def _split(names: Iterable[str], columns: Sequence[str]) -> list[str]:
    """Commas separate names, unless the whole is a column."""
    pieces = ([name] if spellings(name, columns) else name.split(",") for name in names)
    return [name for piece in pieces for name in piece if name.strip() or name in columns]


def _expand(
    names: Iterable[str],
    columns: Sequence[str],
    skip: Collection[str],
    unmatched: Collection[str] = (),
) -> tuple[str, ...]:
    """Patterns and structs leave out what is to `skip`, and patterns the `unmatched` too."""
    found: list[str] = []
    for name in _split(names, columns):
        fields = [c for c in columns if loosely(c).startswith(f"{loosely(name)}.")]
        if fields and not spellings(name, columns):  # A struct, even one that came flattened.
            found.extend(each for each in fields if each not in skip)
            continue
        if spellings(name, columns) or not has_magic(name):
            found.append(find_column(name, columns))
            continue
        matches = [column for column in columns if fnmatchcase(column, name.strip())]
        matches = matches or [c for c in columns if fnmatchcase(loosely(c), loosely(name))]
        matches = [column for column in matches if not UNNAMED_INDEX.fullmatch(column)]
        if not matches:
            raise InputError(f"No column in the input matches the pattern {name!r}.")
        found.extend(column for column in matches if column not in skip and column not in unmatched)
    return _distinct(found)


def _column_or_number(option: str, value: str | float, columns: Sequence[str]) -> str | float:
    try:
        if isinstance(value, str) and spellings(value, columns):
            raise ValueError
        number = float(value)
    except ValueError:
        return find_column(str(value), columns)
    if number < 0 or not isfinite(number):
        raise InputError(f"Option {option!r} must be finite and not negative, but is {value}.")
    return number


def _is_label(kind: pa.DataType) -> bool:
    return is_text(kind) or isinstance(kind, pa.BaseExtensionType)


def _distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def loosely(name: str) -> str:
    """As an option's name is matched: runs of spaces within count as one, too."""
    return " ".join(name.split()).casefold()
