"""Finds a C compiler and builds a generated file into a shared library."""

from __future__ import annotations

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from cellml_compile.errors import BuildError, warn

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")

_COMMON = ["-std=gnu11", "-fPIC", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# Fast mathematics would remove the checks for NaN and break `exp`. These undo what `CC` or a default asks for.
_SAFE = ["-fno-fast-math"]
_SAFE_GCC = [
    "-fno-unsafe-math-optimizations",
    "-fno-associative-math",
    "-fno-reciprocal-math",
    "-fno-finite-math-only",
]
_INTEL = ["-fp-model=precise", "-no-intel-lib"]  # Its own libraries are on no search path.
_FEATURES = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"],
}
_OLDEST = {"x86_64": "x86-64", "amd64": "x86-64", "aarch64": "armv8-a"}
_MACOS_TOOLS = (
    "/var/db/xcode_select_link",
    "/Library/Developer/CommandLineTools/usr",
    "/Applications/Xcode.app",
)
_ZIG_CPUS = {"avx2": "x86_64_v3", "avx512": "x86_64_v4"}
# The graph's passes have done the work of these. Without them GCC takes half the time, and the code is no slower.
_GCC_SHORTCUTS = [
    *(
        f"-fno-{name}"
        for name in ("gcse", "tree-pre", "code-hoisting", "rerun-cse-after-loop", "dse", "tree-dse")
    ),
    *(f"-fno-{name}" for name in ("tree-vrp", "tree-vectorize", "store-merging", "schedule-insns2")),
    *(
        f"-fno-{name}"
        for name in ("ipa-icf", "ipa-vrp", "ipa-bit-cp", "tree-bit-ccp", "partial-inlining", "ree")
    ),
    *(
        f"-fno-{name}"
        for name in ("cse-follow-jumps", "crossjumping", "optimize-strlen", "tree-slsr", "peephole2")
    ),
    "--param=max-cselib-memory-locations=20",
]


@dataclass(frozen=True)
class Toolchain:
    command: tuple[str, ...]
    is_default: bool = False
    """Whether it is the system's, which the user did not ask for. zig then builds what it cannot."""

    @property
    def is_zig(self) -> bool:
        return any(Path(word).stem == "zig" or word == "ziglang" for word in self.command)

    def identity(self) -> str:
        """Changes when the compiler does. Starts no process."""
        program = os.path.realpath(self.command[0])
        status = os.stat(program)
        return f"{shlex.join(self.command)} {program} {status.st_size} {status.st_mtime_ns} {self.is_default}"

    def version(self) -> str:
        return _about(self.command).partition("\n")[0]

    def for_any_processor(self) -> Toolchain:
        """For libraries that are shipped. `CC`, or the compiler's own default, may ask for a newer processor."""
        oldest = _OLDEST.get(platform.machine().lower())
        return (
            replace(self, command=(*self.command, f"-march={oldest}")) if oldest and not self.is_zig else self
        )

    def flags(self, target: str) -> list[str]:
        if self.is_zig:  # zig would otherwise build for this very processor, and trap on undefined behaviour.
            return [*_SAFE, *_COMMON, "-fno-sanitize=undefined", f"-mcpu={_ZIG_CPUS.get(target, 'baseline')}"]
        about = _about(self.command)
        own = [*_SAFE_GCC, *_GCC_SHORTCUTS] if "Free Software Foundation" in about else []
        return [*_SAFE, *(_INTEL if "Intel(R)" in about else own), *_COMMON, *_FEATURES.get(target, [])]

    def build(self, source: Path, library: Path, target: str, parts: Mapping[str, int]) -> None:
        """Compile the file's parts side by side, each at its level of optimisation, and link them."""
        try:
            self._build(source, library, target, parts)
        except BuildError as error:
            if not self.is_default or not (zig := _zig()):
                raise
            # Told the kind of C library, zig uses its own files for it, and does not ask that compiler for them.
            own_files = ["-target", "native-native-gnu"] * (platform.libc_ver()[0] == "glibc")
            try:
                Toolchain((*zig.command, *own_files))._build(source, library, target, parts)
            except BuildError:
                raise error from None
            said = [line.strip() for line in str(error).splitlines()]
            cause = next(
                (line.partition("error: ")[2] for line in said if "error: " in line), said[0].split(": ")[0]
            )
            warn(
                f"the system's C compiler, {self.command[0]}, cannot build the generated C, so zig has built it "
                f"({cause}). To choose a compiler, set CC.",
                RuntimeWarning,
            )

    def _build(self, source: Path, library: Path, target: str, parts: Mapping[str, int]) -> None:
        objects = [f"{part}.o" for part in parts]
        start = [*self.command, *self.flags(target)]
        commands = [
            [*start, f"-O{level}", f"-DCC_PART={part}", "-c", source.name, "-o", f"{part}.o"]
            for part, level in parts.items()
        ]
        _run_all(commands, source.parent)
        # With -Ofast from `CC` as the last level, the library would make the whole process flush small numbers.
        _run_all([[*start, "-O2", "-shared", "-s", *objects, "-o", library.name, "-lm"]], source.parent)
        for name in objects:
            (source.parent / name).unlink()
        for suffix in (".lib", ".pdb"):  # A linker for Windows adds these.
            library.with_suffix(suffix).unlink(missing_ok=True)


@cache
def _about(command: tuple[str, ...]) -> str:
    return _run_all([[*command, "--version"]], None)[0]


def _run_all(commands: Sequence[Sequence[str]], folder: Path | None) -> list[str]:
    """Run commands at once and return what each printed. None outlives an error or an interrupt."""
    outputs = []
    with ExitStack() as stack:
        processes = []
        for command in commands:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                )
            except OSError as error:
                raise BuildError(f"cannot start the C compiler {command[0]}: {error.strerror}") from None
            processes.append(stack.enter_context(process))
            stack.callback(process.terminate)
        for command, process in zip(commands, processes):
            outputs.append(process.communicate()[0].decode(errors="replace"))
            if process.returncode:
                said = "".join(f"\n  {line}" for line in outputs[-1].splitlines()[:20])
                raise BuildError(
                    f"the C compiler failed with status {process.returncode}: {shlex.join(command)}{said}\n"
                    '  It must be GCC 9 or later, Clang or zig. CC picks another, such as CC="python -m ziglang cc".'
                )
    return outputs


def find_toolchain() -> Toolchain:
    """`CC` if it is set, or else the system's compiler or the one in the ziglang wheel."""
    if chosen := os.environ.get("CC", "").strip():
        try:
            words = [chosen] if shutil.which(chosen) else _words(chosen)
        except ValueError as error:
            raise BuildError(f"cannot read the C compiler from CC={chosen}: {error}") from None
        if not (program := shutil.which(words[0])):
            raise BuildError(
                f"the C compiler {words[0]}, named by CC, was not found\n  Correct CC, or unset it to use the default."
            )
        return Toolchain((os.path.abspath(program), *words[1:]))
    # On Windows, GCC does not align the stack for AVX, and Clang as it is usually set up exports no function.
    for find in (_zig, _system) if sys.platform == "win32" else (_system, _zig):
        if toolchain := find():
            return toolchain
    raise BuildError("no C compiler was found\n  Install GCC or Clang, run `pip install ziglang`, or set CC.")


def _words(line: str) -> list[str]:
    """A command's words. On Windows a backslash, or an apostrophe within a word, is part of a path."""
    if sys.platform != "win32":
        return shlex.split(line)
    if line.count('"') % 2:
        raise ValueError("No closing quotation")
    words = re.findall(r"""'([^']*)'(?!\S)|((?:"[^"]*"|[^\s"])+)""", line)
    return [quoted or other.replace('"', "") for quoted, other in words]


def _system() -> Toolchain | None:
    for name in ("cc", "gcc", "clang"):
        if (program := shutil.which(name)) and not _is_placeholder(program):
            return Toolchain((os.path.abspath(program),), is_default=True)
    return None


def _is_placeholder(program: str) -> bool:
    """Without Apple's developer tools, the compilers in /usr/bin only offer to install them."""
    if sys.platform != "darwin" or os.path.dirname(program) != "/usr/bin":
        return False
    return not any(map(os.path.exists, (os.environ.get("DEVELOPER_DIR", ""), *_MACOS_TOOLS)))


def _zig() -> Toolchain | None:
    wheel = importlib.util.find_spec("ziglang")
    program = wheel and wheel.origin and shutil.which("zig", path=os.path.dirname(wheel.origin))
    return Toolchain((program, "cc")) if program else None
