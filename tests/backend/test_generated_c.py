"""The generated C: the same bytes every time, for each compiler, and nothing of a model's text in it but as text."""

import pytest

from cellml_compile.backend.identifiers import comment
from cellml_compile.cli.main import main
from cellml_compile.package import open_package
from tests.building import ROOT, coarse, one_step, output_of, start_python
from tests.cellml_text import apply, component, model, write

PRINT_C = """
import sys
from cellml_compile import compiler, settings
from cellml_compile.pipeline import dump, stages
for name in sys.argv[1:]:
    model = compiler.load(name)
    text = stages.generate(model, settings.read_settings(model.path), dump.Dump())[2].code
print(text)
"""


@pytest.mark.slow
def test_the_same_bytes_in_any_process_and_after_any_other_model():
    first = start_python("-c", PRINT_C, "bondarenko_2004", PYTHONHASHSEED="1")
    second = start_python("-c", PRINT_C, "stary_2015", "bondarenko_2004", PYTHONHASHSEED="2")
    lines = output_of(first).splitlines()
    assert lines == output_of(second).splitlines()
    assert any("ina__i_Na" in line or "membrane__V" in line for line in lines)


def test_the_committed_sample_is_current(tmp_path):
    command = "hodgkin_huxley_1952 --method rl --name sample"
    assert main([*command.split(), "-o", str(tmp_path)]) == 0
    for name in ("sample.c", "sample.h"):
        if (ROOT / "generated/sample" / name).read_bytes() != (tmp_path / "sample" / name).read_bytes():
            pytest.fail(
                f"{name} is out of date. Regenerate it:\n"
                f"  cellml-compile {command} -o build && cp build/sample/sample.[ch] generated/sample/"
            )


@coarse
def test_hostile_text_stays_text(tmp_path):
    attack = "x */ #error broke out ??/ {{ 1 // 0 }} \\"
    names = ["y", "next", "u", "NAN", "real", "errno", "a_" * 40 + "1", "a_" * 40 + "2"]
    bvar = "<bvar><ci>t</ci></bvar>"
    rates = [
        apply("eq", apply("diff", bvar, f"<ci>{n}</ci>"), f"<ci>{m}</ci>")
        for n, m in zip(names, names[1:] + names)
    ]
    variables = ["t", *(f"{name}={i}" for i, name in enumerate(names))]
    text = model(component("__attribute__", variables, *rates), name=attack, version="1.1")
    path = write(tmp_path, text, "a'; #error $(x) {{y}}.cellml")
    assert main([path, "--method", "euler", "--name", "step", "-o", str(tmp_path)]) == 0
    cells = one_step(open_package(tmp_path / "step/__init__.py"), 1, y=0)
    assert [cells[name][0] for name in names] == [1, 3, 5, 7, 9, 11, 13, 7]
    assert "#error" not in (tmp_path / "step/step.c").read_text().replace('\n#error "Compile this file', "")
    assert not set(comment(attack + "\n\r\0\u202e")) & set("*/?\\\n\r\0\u202e")
