"""Tables as people save them, and sampling."""

import numpy as np
import pytest

import cellml_compile as cc
from cellml_compile.errors import UsageError
from cellml_compile.studies.population.inputs import given_table, sampled_table, variable_of
from cellml_compile.studies.population.study import make_table


@pytest.fixture(scope="module")
def stepper():
    return cc.compile("luo_rudy_1991")


@pytest.fixture
def read(stepper, tmp_path):
    def call(text, scale=False):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return given_table(stepper, tmp_path / "t.csv", scale)

    return call


SAME = {
    "g_Na,Ko\n23,5.4\n11.5,4\n": {},
    "\ufeffMy cells\n\nina.g_Na;ions.Ko\n23;5,4\n;\n11,5;4\n": {},
    "G_NA (mS/cm²),Ko [mM]\n23,5.4\n11.5,4\n": {},
    "g_Na,Ko\nmS/cm2,mM\n23,5.4\n11.5,4\n": {},
    "# g_Na Ko\n23 5.4\n11.5 4\n": {},
    "# g_Na, and potassium\ng_Na,Ko\n23,5.4\ng_Na,Ko\n11.5,4\n": {},
    "Model,Luo-Rudy\nYear,1991\n,draft\ng_Na,Ko\n23,5.4\n11.5,4\n": {},
    ",g_Na,Ko\n,23,5.4\n,11.5,4\n": {},
    ",g_Na,Ko\n0,23,5.4\n1,11.5,4\n": {"row": ["0", "1"]},
    "#,g_Na,Ko\n7,23,5.4\n8,11.5,4\n": {"#": ["7", "8"]},
    "Cell ID;g_Na;Ko\n#1;23;5,4\n1.2;11,5;4\n": {"Cell ID": ["#1", "1.2"]},
    'g_Na,name,Ko,Notes\n23,"a, b",5.4,new\n11.5,c,4\n': {"name": ["a, b", "c"], "Notes": ["new", ""]},
}


@pytest.mark.parametrize("text", SAME)
def test_the_same_cells(stepper, read, text):
    table = read(text)
    values = {variable_of(stepper, name): column.tolist() for name, column in table.columns.items()}
    assert values == {"ina.g_Na": [23, 11.5], "ions.Ko": [5.4, 4]}
    assert table.labels == SAME[text]


def test_one_column_with_decimal_commas(read):
    assert read("Sodium, varied\ng_Na\n23\n11,5\n").columns["g_Na"].tolist() == [23, 11.5]


BAD = {
    "g_Nx,Ko\n1,2\n": ":1: .*'g_Nx'. Did you mean ina.g_Na",
    "i_Na\n1\n": ":1: ina.i_Na changes during a run",
    "g_Na,ina.g_Na\n1,2\n": ":1: ina.g_Na has two columns",
    "g_Na,Ko\n1,2\n3,\n": ":3: this row has no value for Ko",
    "g_Na\nn/a\n2\n": ":2: 'n/a' in the column 'g_Na'",
    "g_Na,Ko\n1,5,4\n": ":2: .*\n.*decimal commas",
    "Ko (uM)\n5400\n": ":1: cannot convert Ko from 'uM'\n.*in mM",
    "cell,Ko\na,4\nb,5\nTotal,9\n": ":4: 'Total' sums up",
    "cell,Ko\na,4\nb\n": ":3: this row ends",
    "id\n1\n": "no column is named after a parameter",
    "1,2\ng_Na,Ko\n3,4\n": ":1: a header",
    "label,G Na\nlow,3\n": ":1: .* no variable 'G Na'",
    "g_Na,Ko\n": "no row of numbers",
}


@pytest.mark.parametrize("text", BAD)
def test_the_message_names_the_line_and_the_cause(read, text):
    with pytest.raises(UsageError, match=BAD[text]):
        read(text)


def test_factors_have_no_units(read):
    with pytest.raises(UsageError, match="as a factor"):
        read("Ko (mM)\n5\n", scale=True)


def test_each_part_of_a_range_holds_one_cell():
    columns = sampled_table({"a": (2, 4), "b": (1e-3, 10, "log")}, 200, 5).columns
    for shares in ((columns["a"] - 2) / 2, (np.log10(columns["b"]) + 3) / 4):
        assert sorted((200 * shares).astype(int)) == list(range(200))
    assert abs(np.corrcoef(columns["a"], np.log(columns["b"]))[0, 1]) < 0.2


def test_a_seed_gives_its_own_cells():
    first, again, other = (sampled_table({"a": (0, 1)}, 9, seed).columns["a"].tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_factors_multiply_the_models_values(stepper):
    table = make_table(stepper, {"Ko": [1, 2], "Cai": 3}, {"g_Na": (0.5, 0.5)}, None, 0, scale=True)
    assert table.columns["Ko"].tolist() == [5.4, 10.8]
    assert table.columns["g_Na"].tolist() == [11.5, 11.5]
    assert table.columns["Cai"] == 3 * stepper.cells(1)["Cai"][0]
