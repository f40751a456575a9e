"""The layout of `--help`: commands in the order of use, and the main options first."""

import click

from ebdask.options.arms_and_metrics import ExperimentOptions
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import ModelOptions
from ebdask.options.noise import NoiseOptions
from ebdask.options.reading import ReadOptions
from ebdask.options.units import UnitOptions

#: What most fits need.
MAIN = ("estimate", "se", "successes", "trials", "id", "covariates", "keep", "where", "overwrite")
SECTIONS = {
    "Other forms of noise, and corrections": NoiseOptions,
    "Arms and metrics": ExperimentOptions,
    "Units and time": UnitOptions,
    "The fit": ModelOptions,
    "Reading the input": ReadOptions,
    "Cluster and logs": ClusterOptions,
}


class Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Each with its whole first paragraph."""
        with formatter.section("Commands"):
            described = self.commands.items()
            formatter.write_dl([(n, (c.help or "").split("\n\n")[0]) for n, c in described])


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        records = {flag.name: record for flag in flags if (record := flag.get_help_record(ctx))}
        main = [records.pop(name) for name in MAIN if name in records] if "se" in records else []
        sections = {
            title: [records.pop(name) for name in group.__annotations__ if name in records]
            for title, group in SECTIONS.items()
            if group.__annotations__.keys() <= {flag.name for flag in flags}
        }
        for title, rows in {
            "Main options": main,
            "Options": [*records.values()],
            **sections,
        }.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
