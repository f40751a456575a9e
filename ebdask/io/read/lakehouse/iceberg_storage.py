"""PyIceberg's way to reach files and fsspec's, each in terms of the other."""

from typing import Any

from fsspec import AbstractFileSystem
from fsspec.caching import BaseCache
from fsspec.spec import AbstractBufferedFile
from pyiceberg.io import FileIO, InputFile, OutputFile
from pyiceberg.io.fsspec import FsspecInputFile


class FilesystemIO(FileIO):
    """For a table that is named by its path, so that `storage_options` serves it too."""

    def __init__(self, filesystem: AbstractFileSystem) -> None:
        super().__init__()
        self._filesystem = filesystem

    def new_input(self, location: str) -> InputFile:
        return FsspecInputFile(location, self._filesystem)

    def new_output(self, location: str) -> OutputFile:
        raise PermissionError("An input is never written to.")

    def delete(self, location: str | InputFile | OutputFile) -> None:
        raise PermissionError("An input is never written to.")


class IOFilesystem(AbstractFileSystem):
    """For a table from a catalog, whose own `FileIO` has the credentials. Paths are whole URLs."""

    cachable = False

    def __init__(self, io: FileIO, properties: Any) -> None:
        """The properties become `storage_options`, so that messages hide their secrets."""
        super().__init__()
        self._io = io

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "size": len(self._io.new_input(path)), "type": "file"}

    def _open(self, path: str, *_: Any, **__: Any) -> Any:
        stream: Any = self._io.new_input(path).open()
        if isinstance(stream, AbstractBufferedFile):
            # It would read far ahead, through the columns that are not wanted.
            stream.cache = BaseCache(stream.blocksize, stream.cache.fetcher, stream.size)
        return stream
