"""CSV as people save it gives the same numbers, or a message with the line and the cause."""

import numpy as np
import pytest

from cellml_compile.errors import UsageError
from cellml_compile.formats.csv_tables import read_sheet

PLAIN = "time,V (µV)\n0,-80.5\n1500.25,20\n"
SEMICOLONS = "time;V (µV)\n0;-80,5\n1500,25;20\n"
SAME = {
    "plain": PLAIN.encode(),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows": PLAIN.replace("\n", "\r\n").encode(),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "spaces": "time   V(µV)\n   0  -80.5\n1500.25  20".encode(),
    "padded": PLAIN.replace(",", " , ").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "declared": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted commas": 'time,V (µV)\n0,"-80,5"\n"1500,25",20\n'.encode(),
    "thousands": SEMICOLONS.replace("1500", "1.500").encode(),
    "spaced thousands": SEMICOLONS.replace("1500", "1\u202f500").encode(),
    "minus sign": PLAIN.replace("-", "\u2212").encode(),
    "exponent": PLAIN.replace("1500.25", "1.50025E+03").encode(),
    "empty rows": PLAIN.replace("\n", "\n\n,\n").encode(),
    "empty columns": "".join(f",{line},\n" for line in PLAIN.splitlines()).encode(),
    "title": f"Cell 3, day 2\nDate,2024\n\n{PLAIN}".encode(),
    "comments": PLAIN.replace("\n", "\n# a note, or two\n").encode(),
    "row of units": PLAIN.replace(" (µV)", "\n,µV").encode(),
    "numpy": f"# {PLAIN}".encode(),
}


def read(folder, data):
    (folder / "sheet.csv").write_bytes(data)
    return read_sheet(folder / "sheet.csv")


@pytest.mark.parametrize("form", SAME)
def test_the_same_numbers(tmp_path, form):
    sheet = read(tmp_path, SAME[form])
    assert sheet.headings == [("time", ""), ("V", "µV")]
    assert sheet.values.tolist() == [[0, -80.5], [1500.25, 20]]


def test_empty_cells_and_the_lines_of_rows(tmp_path):
    sheet = read(tmp_path, b"title\na,b\n\n1,\n,2\n")
    assert (sheet.header_line, sheet.lines) == (2, [4, 5])
    assert np.array_equal(sheet.values, [[1, np.nan], [np.nan, 2]], equal_nan=True)


def test_one_column(tmp_path):
    assert read(tmp_path, b"g\n1.5\n2\n").values.tolist() == [[1.5], [2]]


BAD = {
    b"": "is empty",
    b"a,b\n": "no row of numbers",
    b"0,1\n2,3\n": ":1: a header",
    b"a,b\nO,1\n2,3\n": ":2: 'O 1' is neither",
    b"a,b\n0,1\n2,x\n": ":3: 'x' in the column 'b'",
    b"a,b\n0,1\n2,nan\n": ":3: 'nan'",
    b"a,b\n0,1\n2,1e999\n": ":3: '1e999'",
    b"a,b\n0,1\n#REF!,3\n": ":3: '#REF!'",
    b"a,b\n0,1\ntotal,1\n": ":3: 'total'",
    b"a,b\n0,1\n2\n": ":3: this row ends",
    b"a,b\n0,-80,5\n": ":2: '5' is in column 3.*\n.*decimal commas",
    b"a;b\n0;1,5\n2;1.5\n": ":3: .*different decimal marks",
    b"a;b\n0;1\n1.000;2\n": ":3: 1.000 may have",
    b"a\tb\n0\t1\n1,000\t2\n": ":3: 1,000 may have",
    b"PK\x03\x04rest": "workbook",
    b"\x89PNG\r\n\x1a\n\0 and much more": "not text",
}


@pytest.mark.parametrize("data", BAD)
def test_the_message_names_the_line_and_the_cause(tmp_path, data):
    with pytest.raises(UsageError, match=BAD[data]):
        read(tmp_path, data)
