"""Flags from option groups, and their values merged over a job file's."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import click

from ebdask.base.errors import InputError
from ebdask.base.redaction import secrets_in
from ebdask.options.base import MAPPING, SWITCH, OptionGroup
from ebdask.options.cluster import PLACES, TLS_FILES, ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.job_file import beside_job_file, read_job_file
from ebdask.options.lake import LakeOptions
from ebdask.options.results import WriteOptions

Command = TypeVar("Command", bound=Callable[..., Any])
Group = TypeVar("Group", bound=OptionGroup)
#: One job file serves every command, and each takes from it what it needs.
JOB_FILE_GROUPS: Sequence[type[OptionGroup]] = (Options, WriteOptions, ClusterOptions, LakeOptions)
storage_options_flag = click.option(
    "--storage-options", metavar=MAPPING.metavar, help="Passed to fsspec for every URL."
)


def flags_for(*groups: type[OptionGroup]) -> Callable[[Command], Command]:
    """Every flag defaults to None, so that only one that was given overrides the job file."""

    def decorate(command: Command) -> Command:
        for group in reversed(groups):
            for name, (_, default, kind, help, _) in reversed(group.declared().items()):
                flag = name.replace("_", "-")
                if kind is SWITCH:
                    add = click.option(f"--{flag}/--no-{flag}", default=None, help=help)
                elif kind.repeats:
                    add = click.option(f"--{flag}", metavar=kind.metavar, multiple=True, help=help)
                else:
                    help += "" if default in (None, ()) else f"  [default: {default}]"
                    metavar = kind.metavar if len(kind.metavar) < 16 else "NAME"
                    help += "" if metavar == kind.metavar else f"  [{kind.metavar}]"
                    add = click.option(f"--{flag}", metavar=metavar, help=help)
                command = add(command)
        return command

    return decorate


@dataclass(frozen=True)
class Settings:
    values: dict[str, Any]

    @staticmethod
    def merged(job_file: str | None, flags: dict[str, Any]) -> "Settings":
        given = {name: value for name, value in flags.items() if value is not None}
        from_file = {} if job_file is None else _job_file(job_file)
        # A flag that chooses a cluster replaces the file's choice, and what went with it.
        if given.keys() & PLACES:
            unfit = (*TLS_FILES, "min_workers") if "workers" in given else ("memory_limit",)
            from_file = {n: v for n, v in from_file.items() if n not in (*PLACES, *unfit)}
        return Settings(from_file | given)

    def secrets(self) -> Iterator[str]:
        for value in self.values.values():
            with suppress(TypeError, ValueError):
                yield from secrets_in(MAPPING.parse(value))

    def given(self, group: type[OptionGroup]) -> dict[str, Any]:
        return {name: self.values[name] for name in group.declared() if name in self.values}

    def parse(self, group: type[Group]) -> Group:
        return group.parse(self.given(group))

    def path(self, name: str) -> str:
        if name not in self.values:
            raise InputError(f"Give {name.upper()} as an argument, or {name!r} in the job file.")
        return str(self.values[name])


def _job_file(path: str) -> dict[str, Any]:
    """Read once for each command, since the file may be a pipe."""
    read = click.get_current_context().meta.setdefault("ebdask.job_files", {})
    if path not in read:
        known = [name for group in JOB_FILE_GROUPS for name in group.declared()]
        read[path] = values = read_job_file(path, known)
        for name in ("delta_table", "scheduler_file", *TLS_FILES):
            if isinstance(values.get(name), str):
                values[name] = beside_job_file(values[name], path)
    return dict(read[path])
