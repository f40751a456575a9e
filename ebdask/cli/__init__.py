"""The `ebdask` command. Its modules import the numerical libraries only once a command runs."""

import click

from ebdask.base.version import __version__
from ebdask.cli import answers, checking, refreshing, results, running


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ebdask")
def main() -> None:
    """Empirical Bayes shrinkage with covariates, for millions of noisy experiments."""


for command in (
    *(running.run, running.score, running.simulate),
    *(checking.check, results.select, results.export),
    *(answers.explain, answers.total, answers.decide, answers.plan, answers.backtest),
    *(refreshing.refresh, refreshing.runs, refreshing.rollback),
):
    main.add_command(command)
