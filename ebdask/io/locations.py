"""Paths and URLs, for reading and writing alike."""

import os
import posixpath
import re
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem, make_path_posix
from fsspec.utils import glob_translate

from ebdask.base.errors import InputError
from ebdask.base.redaction import printable, redacted, secrets_in
from ebdask.options.job_file import MISTYPED_URL

#: These stores would take a key and secret for a bucket's name, and repeat it in their errors.
_KEY_IN_URL = re.compile(r"\b(s3a?|gc?s|abfss?|az|oss|r2)://[^/:@]*:[^@]*@", re.IGNORECASE)


def filesystem_of(
    location: str, storage_options: dict[str, Any] | None
) -> tuple[AbstractFileSystem, str]:
    """The filesystem that holds `location`, and the absolute path within it."""
    if MISTYPED_URL.match(location):
        scheme = location.partition(":")[0]  # The rest may hold a secret.
        mounted = ", or as /dbfs/... where that is mounted" * (scheme == "dbfs")
        raise InputError(
            f"A location that starts with '{scheme}:' and lacks '//' would be a local folder of "
            f"that name. Give it as {scheme}://...{mounted}, in text and not as a Path. If you "
            "do mean a local folder, put ./ before it."
        )
    if found := _KEY_IN_URL.search(location):
        raise InputError(
            f"Cannot open a URL that holds a key and a secret after '{found[1]}://'. Take them "
            "out, and give them in the environment or in 'storage_options'."
        )
    options = (storage_options or {}) if "://" in location else {}
    try:
        filesystem, path = url_to_fs(location, **options)
    except (ImportError, TypeError, ValueError) as error:
        hint = f"{redacted(str(error), secrets_in(options)).rstrip('.')}."
        if isinstance(error, ImportError) and location.startswith("s3"):
            hint = "Install ebdask's 's3' extra."
        raise InputError(f"Cannot open {printable(location)!r}. {hint}") from None
    return filesystem, path


def folder_of(
    location: str | os.PathLike[str], storage_options: dict[str, Any] | None
) -> tuple[AbstractFileSystem, str]:
    """Like `filesystem_of`, with links followed, so that each folder has one name."""
    if not os.fspath(location).strip():
        raise InputError("The folder's name is empty.")
    filesystem, path = filesystem_of(os.fspath(location), storage_options)
    return filesystem, resolved(filesystem, path)


def check_apart(data: str, output: str, storage_options: dict[str, Any] | None) -> None:
    """Refuse an output that would replace the input, or be read as input next time."""
    reader, source = folder_of(data, storage_options)
    writer, target = folder_of(output, storage_options)
    if reader.protocol != writer.protocol:
        return
    names = f"The output {printable(output)!r}", f"the input {printable(data)!r}"
    if f"{source}/".startswith(f"{target}/"):
        relation = "is" if source == target else "contains"
        raise InputError(f"{names[0]} {relation} {names[1]}. Write somewhere else.")
    if has_magic(source):
        parts = f"{target}/estimates/part-00000.parquet".split("/")
        paths = ("/".join(parts[:end]) for end in range(1, len(parts) + 1))
        is_inside = any(re.match(glob_translate(source), path) for path in paths)
    else:
        is_inside = target.startswith(f"{source}/")
    # Readers skip folders whose names start with a dot or an underscore.
    below = target[len(posixpath.commonpath([source, target])) :]
    if is_inside and not re.search(r"/[._]", below):
        raise InputError(
            f"{names[0]} lies inside {names[1]}, so the next run would read it as data. "
            "Write somewhere else."
        )


def resolved(filesystem: AbstractFileSystem, path: str) -> str:
    if isinstance(filesystem, LocalFileSystem):
        path = make_path_posix(os.path.realpath(path))
    return path.rstrip("/") or path
