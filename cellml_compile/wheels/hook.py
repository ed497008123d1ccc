"""The build hook for Hatchling, which finds this module through the entry point `hatch`."""

from __future__ import annotations

import os
import platform
import shutil
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.plugin import hookimpl
from packaging.requirements import Requirement
from packaging.tags import platform_tags
from packaging.utils import canonicalize_name

from cellml_compile.errors import Error, printable


class BuildHook(BuildHookInterface):  # type: ignore[misc]
    """Hatchling imports this in every build, so the compiler is imported only when the hook runs."""

    PLUGIN_NAME = "cellml-compile"

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        from cellml_compile.wheels.config import read_output

        root = Path(self.root)
        try:
            output = read_output(root, self.config)
            if self.target_name == "sdist":
                self._add_sources(root, output, build_data)
            else:
                self._compile(root, output)
                if version != "editable":  # An editable install finds the package where it was written.
                    self._add_steppers(root, output, build_data)
        except Error as error:
            self.app.abort(_printable(str(error)))

    def clean(self, versions: list[str]) -> None:
        """Remove the generated package, unless it holds a file of someone else's or the only copy of a model."""
        from cellml_compile.export.python_package import foreign_files
        from cellml_compile.wheels.config import read_output
        from cellml_compile.wheels.kept import model_at_risk

        try:
            folder = Path(self.root) / read_output(Path(self.root), self.config)
        except Error as error:
            self.app.abort(_printable(str(error)))
        if folder.is_dir() and not (
            foreign_files(folder) or model_at_risk(Path(self.root), folder, self.config)
        ):
            shutil.rmtree(folder)

    def _compile(self, root: Path, output: Path) -> None:
        from cellml_compile.wheels.config import check_dependencies, read_members
        from cellml_compile.wheels.kept import model_at_risk
        from cellml_compile.wheels.portable import write_steppers

        if risk := model_at_risk(root, root / output, self.config):
            raise Error(
                f"cannot write {root / output}: {risk}, and would be lost\n"
                "  Move that away, or choose another place with `output`."
            )
        try:
            members = read_members(root, self.config)
            declared = [canonicalize_name(Requirement(line).name) for line in self.metadata.core.dependencies]
            check_dependencies(members, declared)
            write_steppers(members, root / output, lambda text: self.app.display_warning(_printable(text)))
        except Error:
            self.clean([])  # An editable install would go on with steppers of the models as they once were.
            raise

    def _add_steppers(self, root: Path, output: Path, build_data: dict[str, Any]) -> None:
        """Forced, since the project's .gitignore should list them."""
        from cellml_compile.export.python_package import files_in
        from cellml_compile.runtime.packaged import ORIGINALS

        for name in files_in(root / output):
            if name.split("/")[1:] == [ORIGINALS]:
                self._leave_out(output / name)
            else:
                build_data["force_include"][str(root / output / name)] = str(output / name)
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{platform_tag()}"

    def _add_sources(self, root: Path, output: Path, build_data: dict[str, Any]) -> None:
        """An sdist takes each model and what it imports, and none of what was generated."""
        from cellml_compile.export.python_package import files_in
        from cellml_compile.model.load import load_model
        from cellml_compile.wheels.config import read_members

        for member in read_members(root, self.config):
            for source in () if member.bundled else load_model(member.path).sources:
                inside = [base for base in (root, root.resolve()) if base in Path(source).parents]
                if not inside:
                    raise Error(f"{source}: error: it lies outside the project, so an sdist cannot hold it")
                name = os.path.relpath(source, inside[0])
                build_data["force_include"][str(root / name)] = name
        for name in files_in(root / output):
            self._leave_out(output / name)

    def _leave_out(self, file: Path) -> None:
        """Hatchling gives a hook no documented way to. Without this one, .gitignore does the job."""
        reserved: set[str] = getattr(self.build_config, "build_reserved_paths", set())
        reserved.add(self.build_config.get_distribution_path(str(file)))


def _printable(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def platform_tag() -> str:
    """The oldest system that the libraries are known to load on. They do not depend on the version of Python.

    A manylinux or musllinux tag promises more than a build can know. auditwheel checks and adds one.
    """
    if sys.platform == "darwin" and (oldest := os.environ.get("MACOSX_DEPLOYMENT_TARGET")):
        major, minor, *_ = *oldest.split("."), "0"
        return f"macosx_{major}_{minor if major == '10' else 0}_{platform.machine()}"
    return next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))


@hookimpl  # type: ignore[untyped-decorator]
def hatch_register_build_hook() -> type[BuildHook]:
    return BuildHook
