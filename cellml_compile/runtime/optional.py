"""Libraries that the runtime imports only when a user asks for what needs them."""

from __future__ import annotations

import importlib
from typing import Any

from cellml_compile.errors import Error


class _MissingLibraryError(Error, ImportError):
    pass


def optional(module: str, purpose: str) -> Any:
    library = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _MissingLibraryError(
            f"{purpose} needs {library} ({error})\n  Run pip install {library}."
        ) from None
