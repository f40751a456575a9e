"""Read: files and frames become Arrow partitions with one schema."""

import os

from ebdask.engine.executor import Engine
from ebdask.ingest.files import FileList, list_files
from ebdask.ingest.formats import open_files
from ebdask.ingest.frames import open_frame
from ebdask.ingest.missing import WithoutMissing
from ebdask.ingest.source import Dataset
from ebdask.ingest.structs import WithFields
from ebdask.options.reading import ReadOptions
from ebdask.signature import Table

#: A refresh fixes its list of files before it reads them.
Input = Table | FileList


def open_dataset(data: Input, options: ReadOptions, engine: Engine) -> Dataset:
    """Open a path, glob or URL, a list of files fixed earlier, or a table in memory."""
    if isinstance(data, str | os.PathLike):
        data = list_files(os.fspath(data), options.storage_options)
    if isinstance(data, FileList):
        dataset = open_files(data, options, engine)
    else:
        dataset = open_frame(data, engine)
    if dataset.structs:
        dataset = WithFields(dataset)
    return WithoutMissing(dataset, tuple(map(str, options.missing))) if options.missing else dataset
