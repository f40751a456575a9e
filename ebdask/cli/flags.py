"""Flags from option groups, and their values merged over a job file's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import click

from ebdask.errors import InputError
from ebdask.options.base import SWITCH, OptionGroup
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.job_file import read_job_file
from ebdask.options.writing import WriteOptions

Command = TypeVar("Command", bound=Callable[..., Any])
Group = TypeVar("Group", bound=OptionGroup)
#: One job file serves every command, and each takes from it what it needs.
JOB_FILE_GROUPS: Sequence[type[OptionGroup]] = (Options, WriteOptions, ClusterOptions)


def flags_for(*groups: type[OptionGroup]) -> Callable[[Command], Command]:
    """Every flag defaults to None, so that only one that was given overrides the job file."""

    def decorate(command: Command) -> Command:
        for group in reversed(groups):
            # A group's own options come before those that it inherits.
            own_first = sorted(fields(group), key=lambda f: f.name not in group.__annotations__)
            for field in reversed(own_first):
                flag, kind = field.name.replace("_", "-"), field.metadata["kind"]
                help = field.metadata["help"]
                if kind is SWITCH:
                    add = click.option(f"--{flag}/--no-{flag}", default=None, help=help)
                else:
                    help += "" if field.default in (None, ()) else f"  [default: {field.default}]"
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
        known = [name for group in JOB_FILE_GROUPS for name in group.names()]
        from_file = {} if job_file is None else read_job_file(job_file, known)
        return Settings(from_file | {name: v for name, v in flags.items() if v is not None})

    def given(self, group: type[OptionGroup]) -> dict[str, Any]:
        return {name: self.values[name] for name in group.names() if name in self.values}

    def parse(self, group: type[Group]) -> Group:
        return group.parse(self.given(group))

    def path(self, name: str) -> str:
        if name not in self.values:
            raise InputError(f"Give {name.upper()} as an argument, or {name!r} in the job file.")
        return str(self.values[name])
