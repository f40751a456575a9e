"""Paths and URLs, for reading and writing alike."""

import re
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs

from ebdask.errors import InputError


def filesystem_of(
    location: str, storage_options: dict[str, Any] | None
) -> tuple[AbstractFileSystem, str]:
    """The filesystem that holds `location`, and the absolute path within it."""
    options = (storage_options or {}) if "://" in location else {}
    try:
        filesystem, path = url_to_fs(location, **options)
    except (ImportError, ValueError) as error:
        hint = "Install ebdask's 's3' extra." if location.startswith("s3") else f"{error}."
        raise InputError(f"Cannot open {printable(location)!r}. {hint}") from None
    return filesystem, path


def printable(location: str) -> str:
    """`location` without the password or signed query that a URL may carry."""
    if "://" not in location:
        return location
    return re.sub(r"\?[^/]*=.*", "", re.sub(r"://[^/]*@", "://", location))
