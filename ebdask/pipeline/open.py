"""Open a table, match its columns to their roles, and expand its lists."""

from collections.abc import Sequence
from contextlib import suppress

from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import Source
from ebdask.model.prepare.expansions import expanded_schema
from ebdask.model.prepare.roles import Roles, resolve_roles, roles_in_new_table
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.latest import load_latest
from ebdask.pipeline.lists import find_lists, with_lists_expanded


def open_to_fit(data: Input, options: Options, engine: Engine) -> tuple[Source, Roles]:
    dataset = open_dataset(data, options, engine, options.named_columns)
    roles = resolve_roles(options, dataset.columns, dataset.structs)
    if options.has_own_regressor and not roles.covariates:
        raise InputError("A regressor needs covariates. Name some, or use learner 'mean'.")
    source, roles = find_lists(load_latest(dataset, roles, options.latest), roles)
    source = with_lists_expanded(source, roles.expansions)
    return source, roles.typed(source.schema)


def open_to_score(
    data: Input, fitted: Roles, readings: Sequence[ReadOptions], engine: Engine
) -> tuple[Source, Roles, ReadOptions]:
    """By the first of the readings that finds the fit's columns. Lists are not yet expanded."""

    def opened(options: ReadOptions) -> tuple[Source, Roles, ReadOptions]:
        dataset = open_dataset(data, options, engine, fitted.columns)
        roles = roles_in_new_table(fitted, dataset.columns)
        source = load_latest(dataset, roles, options.latest)
        roles.typed(expanded_schema(source.schema, roles.expansions))
        return source, roles, options

    for options in readings[:-1]:
        with suppress(InputError):
            return opened(options)
    return opened(readings[-1])
