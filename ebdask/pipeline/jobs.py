"""The one door to the jobs, for Python callers, lakes and commands alike."""

from collections.abc import Sequence

import pyarrow as pa

from ebdask.base.summary import RunSummary
from ebdask.engine.executor import job_engine
from ebdask.io.read import Input
from ebdask.io.store.run import Run
from ebdask.io.store.run_folder import RunFolder, StoredRun
from ebdask.model.fitted import AnyModel
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.check import Check, check
from ebdask.pipeline.fit import fit
from ebdask.pipeline.preview import preview
from ebdask.pipeline.score import score


def preview_table(data: Input, options: ReadOptions) -> tuple[pa.Table, int]:
    with job_engine() as engine:
        return preview(data, options, engine)


def check_table(data: Input, options: Options) -> Check:
    with job_engine(options.timeout) as engine:
        return check(data, options, engine)


def fit_run(data: Input, options: Options) -> Run:
    with job_engine(options.timeout) as engine:
        return fit(data, options, engine)


def score_run(
    data: Input, model: AnyModel, described: RunSummary, readings: Sequence[ReadOptions]
) -> Run:
    with job_engine() as engine:
        return score(data, model, described, readings, engine)


def write_run(run: Run, folder: RunFolder, run_id: str | None = None) -> StoredRun:
    """Fill a new folder with the run and its report."""
    from ebdask.report.page import render_page

    return folder.write(run, render_page, run_id)
