"""Freeze the packages that a release generates, for the tests of all later ones.

    python tests/releases/freeze.py CHECKOUT tests/releases/NAME.zip

The archive holds each package but for its library, which a test builds from the C, and what `calls.py` printed.
"""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

PACKAGES = {"fixed": ("stary_2015", "sast1+uni"), "adaptive": ("luo_rudy_1991", "rosenbrock")}


def freeze(checkout, archive):
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED) as frozen,
    ):
        there = {"cwd": folder, "env": os.environ | {"PYTHONPATH": f"{checkout}{os.pathsep}{folder}"}}
        for name, (model, method) in PACKAGES.items():
            words = [model, "--method", method, "--name", name, "--expose", "ina.g_Na", "-o", "."]
            subprocess.run([sys.executable, "-m", "cellml_compile", *words], check=True, **there)
            calls = [sys.executable, "-B", Path(__file__).resolve().with_name("calls.py"), name]
            Path(folder, f"{name}.json").write_bytes(subprocess.check_output(calls, **there))
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file() and path.suffix not in (".so", ".dylib", ".dll"):
                frozen.write(path, path.relative_to(folder))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve(), sys.argv[2])
