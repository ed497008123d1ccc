"""Guards a command's outputs: none is one of its inputs, and no other run writes to it meanwhile."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path

from cellml_compile.errors import CellMLError, Error
from cellml_compile.files import Inputs, check_outputs, claimed


def model_files(path: str) -> Iterator[tuple[str, str]]:
    """A model's file and all that it imports, used or not, as inputs. Faults are left for `load` to explain."""
    from cellml_compile.cellml.imports import MAX_FILES
    from cellml_compile.cellml.sedml.script import named_script
    from cellml_compile.cellml.source import open_source
    from cellml_compile.model.load import load_model

    yield "the model itself", path
    with suppress(CellMLError):
        if not os.path.exists(path) or named_script(path):
            yield from (("a file of the model", file) for file in load_model(path).sources)
    sources = []
    with suppress(CellMLError):
        sources.append(open_source(path))
    seen = {source.key for source in sources}
    for source in sources:
        for element in source.root.iterchildren("{*}import"):
            with suppress(CellMLError):
                href = element.get("{http://www.w3.org/1999/xlink}href") or element.get("href", "")
                found = source.open_relative(href, source.place(element))
                if found.key not in seen and len(seen) <= MAX_FILES:
                    seen.add(found.key)
                    sources.append(found)
                    yield "a file that the model imports", found.file


@contextmanager
def guarded(outputs: Mapping[str, Path | None], model: str, inputs: Inputs = ()) -> Iterator[None]:
    """Check the files that a command will write, and hold them until it ends. Keys say what each is to hold.

    One that cannot be written is found here, before the run and not after it.
    """
    paths = [path for path in outputs.values() if path is not None]
    replaces = any(os.path.isfile(os.path.realpath(path)) for path in paths)
    check_outputs(outputs, chain(inputs, model_files(model)) if replaces else ())
    with ExitStack() as stack:
        for path in paths:
            if os.path.isdir(path):
                raise Error(f"cannot write {path}: it is a folder")
            stack.enter_context(claimed(path))
        yield
