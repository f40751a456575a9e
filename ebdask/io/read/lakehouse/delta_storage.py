"""deltalake reaches storage by itself: its options from fsspec's, and its faults as ours."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ebdask.base.errors import EbdaskError, InputError, StorageError
from ebdask.base.redaction import secrets_in
from ebdask.io.faults import explained, is_storage_fault

S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
}
#: How the errors of deltalake's storage layer describe themselves.
OF_STORAGE = re.compile(r"object.?store|Generic \w+ error|Error performing", re.IGNORECASE)


def delta_options(location: str, storage_options: Mapping[str, Any] | None) -> dict[str, str]:
    """Other stores' plain options, such as Azure's `account_name`, mostly share their names."""
    given = storage_options or {}
    if not location.startswith(("s3://", "s3a://")):
        is_url = "://" in location
        return {name: value for name, value in given.items() if is_url and isinstance(value, str)}
    flat = {**given, **given.get("client_kwargs", {})}
    found = {new: flat.get(old) or flat.get(new) for old, new in S3_NAMES.items()}
    if flat.get("anon"):
        found["aws_skip_signature"] = "true"
    elif not found["aws_access_key_id"] and (flat.get("profile") or os.environ.get("AWS_PROFILE")):
        found = _of_profile(flat.get("profile")) | {n: value for n, value in found.items() if value}
    endpoint = found["aws_endpoint_url"] or os.environ.get("AWS_ENDPOINT_URL", "")
    if endpoint.startswith("http://"):
        found["aws_allow_http"] = "true"
    return {name: str(value) for name, value in found.items() if value}


@contextmanager
def delta_faults(
    failure: str, options: Mapping[str, str], otherwise: type[EbdaskError] = InputError
) -> Iterator[None]:
    """`failure` starts the message. A fault that is not of storage is raised as `otherwise`."""
    try:
        yield
    except (EbdaskError, MemoryError):
        raise
    # deltalake raises a bare Exception for some faults of storage and of types.
    except Exception as error:
        is_storage = is_storage_fault(error) or OF_STORAGE.search(str(error))
        reason = re.sub(r"\x1b\[[0-9;]*m|↳ ?", "", explained(error, secrets_in(options)))
        raise (StorageError if is_storage else otherwise)(f"{failure}: {reason}") from error


def _of_profile(profile: str | None) -> dict[str, Any]:
    """botocore resolves it, as it does for s3fs: with its roles, sign-on, region and endpoint."""
    from botocore.session import Session

    session = Session(profile=profile)
    settings, credentials = session.get_scoped_config(), session.get_credentials()
    keys = credentials.get_frozen_credentials()[:3] if credentials else (None,) * 3
    place = settings.get("endpoint_url"), session.get_config_variable("region")
    return dict(zip(S3_NAMES.values(), (*keys, *place), strict=True))
