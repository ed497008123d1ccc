"""Opens the product's own `.npz` files, each of which names its `format` and `version`."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cellml_compile.errors import Error

_DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error


@contextmanager
def opened_npz(path: Path, kind: str, newest: int, content: str, advice: str) -> Iterator[Mapping[str, Any]]:
    """Whatever is missing or malformed while it is open is reported as damage. `content` is what it should hold."""
    try:
        with path.open("rb") as stream:
            # NumPy parses an array's header before any checksum is compared.
            if zipfile.ZipFile(stream).testzip():
                raise ValueError
            with np.lib.npyio.NpzFile(stream) as saved:
                if str(saved["format"]) != kind:
                    raise ValueError
                if not 1 <= (version := int(saved["version"])) <= newest:
                    raise Error(
                        f"{path} has version {version}, and this cellml-compile reads versions up to {newest}\n"
                        f"  Upgrade cellml-compile to go on from it. {advice}"
                    )
                yield saved
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise Error(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise Error(f"{path} is damaged, or holds no {content}\n  {advice}") from None
