"""Finding SUNDIALS, and leaving none of its memory behind."""

import ctypes
import re
import sys

import pytest

import cellml_compile as cc
from cellml_compile.runtime import sundials
from tests.building import ROOT, build
from tests.methods.test_adaptive import DOOMED, needs_sundials


@pytest.fixture
def search(monkeypatch):
    sundials.addresses.cache_clear()
    yield monkeypatch
    sundials.addresses.cache_clear()


def test_the_functions_are_in_the_order_of_the_generated_c():
    declared = re.findall(r"\(\*(\w+)\)\(", (ROOT / "templates" / "cvode.c.j2").read_text())
    assert declared == " ".join(sundials._FUNCTIONS.values()).split()


def test_a_missing_extra_is_named(search):
    search.setitem(sys.modules, "sksundae", None)
    with pytest.raises(cc.Error, match="pip install scikit-sundae"):
        build(DOOMED, "cvode").simulate(1)


@pytest.mark.parametrize(
    ("version", "real", "message"),
    [
        ("6.7.0", "double", "version 6.7.0"),
        ("7.5.0", "float", "with float"),
        ("7.5.0", "double", "no library"),
    ],
)
def test_an_unfit_build_is_refused(search, tmp_path, version, real, message):
    (package := tmp_path / "sksundae").mkdir()
    (package / "__init__.py").touch()
    fields = {"VERSION": version, "FLOAT_TYPE": real, "INT_TYPE": "int"}
    (package / "py_config.pxi").write_text("".join(f'SUNDIALS_{k} = "{v}"\n' for k, v in fields.items()))
    search.syspath_prepend(tmp_path)
    with pytest.raises(cc.Error, match=message):
        sundials.addresses()


class Heap(ctypes.Structure):
    _fields_ = [("before", ctypes.c_size_t * 7), ("used", ctypes.c_size_t), ("after", ctypes.c_size_t * 2)]


@needs_sundials
@pytest.mark.skipif(
    sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc"
)
def test_no_memory_is_left_behind():
    heap = ctypes.CDLL(None).mallinfo2
    heap.restype = Heap
    cells = build(DOOMED, "cvode").cells(5000, threads=1)
    cells.advance(0.01)
    before = heap().used
    cells.advance(0.01)
    assert heap().used - before < 16 * len(cells)
