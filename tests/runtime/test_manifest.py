"""A manifest gives the order of a job's inputs, also one from a release that did not store it."""

import json

from cellml_compile.runtime.manifest import FILE_NAME, InputInfo, Manifest
from tests.building import build
from tests.cellml_text import ode_model

CHAIN = ode_model(
    {"z": (1, "-z"), "a": (1, "q * b - p * a"), "b": (0, "p * a + c - (q + 1) * b"), "c": (0, "b - c")},
    {"p": 2, "q": 3},
)


def test_inputs_are_stored_or_follow_from_the_sums(tmp_path):
    manifest = build(CHAIN, "sast1", expose=("q", "p")).description
    parameters = [InputInfo("parameter", "c.p"), InputInfo("parameter", "c.q")]
    assert manifest.inputs == [*parameters, InputInfo("stimulus"), InputInfo("sum", states=(1, 2, 3))]

    manifest.write(tmp_path)
    fields = json.loads((tmp_path / FILE_NAME).read_bytes())
    del fields["inputs"]
    (tmp_path / FILE_NAME).write_text(json.dumps(fields | {"sums": [[1, 2, 3]]}))
    assert Manifest.read(tmp_path) == manifest
