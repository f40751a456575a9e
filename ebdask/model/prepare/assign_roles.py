"""Give a table's columns their roles, from the options or from a fitted model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import isfinite

import pyarrow as pa

from ebdask.base.arrow.structs import fields_of
from ebdask.base.errors import InputError
from ebdask.model.prepare.column_names import (
    distinct,
    find_column,
    matching_columns,
    spellings,
    split_names,
)
from ebdask.model.prepare.expansions import Expansion
from ebdask.model.prepare.roles import (
    OF_CONTROL,
    ExperimentRoles,
    Roles,
    UnitRoles,
    refuse_too_many_covariates,
)
from ebdask.options.base import COLUMN
from ebdask.options.fitting import Options
from ebdask.options.noise import CORRECTIONS, OUTCOMES


def resolve_roles(
    options: Options, columns: Sequence[str], structs: Mapping[str, pa.DataType]
) -> Roles:
    def find_all(names: Iterable[str]) -> tuple[str, ...]:
        return distinct(find_column(name, columns) for name in split_names(names, columns))

    ids, group = find_all(options.id), find_all(options.group)
    keep = matching_columns(options.keep, columns, skip=())
    # A struct that is kept brings its fields along, so a pattern need not, and no role takes them.
    within = fields_of({name: structs[name] for name in keep if name in structs})
    named = {
        found for name in split_names(options.keep, columns) for found in spellings(name, columns)
    }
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
    covariates = matching_columns(options.covariates, plain, skip=taken, unmatched=within)
    others = set(columns) - set(covariates)
    levels, tags = (
        matching_columns(names, plain, others) for names in (options.categorical, options.tags)
    )
    if both := set(levels) & set(tags):
        raise InputError(f"Column {min(both)!r} cannot be both 'categorical' and 'tags'.")
    covariates = distinct((*covariates, *levels, *tags))
    for outcome in (measurements.get(of + name) for name in OUTCOMES for of in ("", OF_CONTROL)):
        if outcome in covariates:
            raise InputError(
                f"Column {outcome!r} is what is being estimated, so it cannot be a covariate."
            )
    refuse_too_many_covariates(len(covariates))
    return replace(
        roles, covariates=covariates, levels=levels, expansions=tuple(map(Expansion, tags))
    )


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


def _find_measurements(
    given: Mapping[str, str | float], columns: Sequence[str]
) -> dict[str, str | float]:
    return {
        name: _column_or_number(name, value, columns)
        if Options.declared()[name].kind is not COLUMN
        else find_column(str(value), columns)
        for name, value in given.items()
    }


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
