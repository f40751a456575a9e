"""Keep XGBoost's "got rank" lines from the terminal or notebook that workers may share.

It prints them whatever its verbosity, through a callback that each thread has for itself.
"""

import ctypes
import sys
from typing import Any


@ctypes.CFUNCTYPE(None, ctypes.c_char_p)
def _print_unless_a_greeting(message: bytes) -> None:
    if b" got rank " not in message:
        print(message.decode(errors="replace"), file=sys.stderr)


class QuietParams(dict[str, Any]):
    """`xgboost.dask` copies its parameters in the training thread, just before the workers meet."""

    def copy(self) -> dict[str, Any]:
        from xgboost.core import _LIB

        _LIB.XGBRegisterLogCallback(_print_unless_a_greeting)
        return dict(self)
