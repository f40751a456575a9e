"""The `ebdask` command. Its modules import the numerical libraries only once a command runs."""

import click

from ebdask.base.version import __version__
from ebdask.cli import answers, checking, refreshing, results, running
from ebdask.cli.help import Commands


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="ebdask")
def main() -> None:
    """Empirical Bayes shrinkage with covariates, for millions of noisy experiments.

    Start with `ebdask check INPUT`, which proposes a command for your table.
    """


for command in (
    *(checking.check, running.run, results.export),
    *(answers.explain, results.select, answers.total, answers.decide, answers.plan),
    *(answers.backtest, running.score, running.simulate),
    *(refreshing.refresh, refreshing.runs, refreshing.rollback),
):
    main.add_command(command)
