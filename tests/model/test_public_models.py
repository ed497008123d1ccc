"""Published files, against the peers' results."""

import json

import pytest

from cellml_compile.errors import CellMLError
from cellml_compile.model.load import load_model
from tests.cellml_text import values


@pytest.mark.slow
def test_cardiac_models_with_their_annotations_removed(shared, tmp_path):
    references = sorted((shared / "references" / "cardiac").glob("*.json"))
    assert references
    for path in references:
        reference = json.loads(path.read_text())
        text = (shared / "models" / "cardiac" / f"{path.stem}.cellml").read_bytes()
        (tmp_path / "bare.cellml").write_bytes(text.replace(b"biology-qualifiers", b"nothing"))
        loaded = load_model(str(tmp_path / "bare.cellml"))
        assert "membrane_voltage" not in loaded.aliases and not loaded.warnings
        for key in ("voltage", "mv_per_voltage_unit", "ms_per_time_unit"):
            assert getattr(loaded, key) == reference[key], path.stem
        sample = reference["samples"][1]
        found = values(loaded, {loaded.time: sample["t"], **dict(zip(reference["states"], sample["y"]))})
        rates = [found[f"d({name})"] for name in reference["states"]]
        assert rates == pytest.approx(sample["dydt"], rel=1e-7, abs=1e-13), path.stem


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("definite_integral", "<int> is not an operator"),
        ("overconstrained", "main.x has this equation"),
        ("underconstrained", "main.extra is used but has no value"),
        ("unsuitably_constrained", "main.extra is used but has no value"),
    ],
)
def test_ill_posed(shared, name, message):
    with pytest.raises(CellMLError, match=message):
        load_model(str(shared / "models" / "features" / "ill_posed" / f"{name}_model.cellml"))
