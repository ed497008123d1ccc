"""Writes small SED-ML files. Variables are those of the component `c`, unless they name another."""

from tests.cellml_text import math, mathml

CELLML = "http://www.cellml.org/cellml/1.0#"


def target(name):
    component, _, variable = name.rpartition(".")
    return f"/cellml:model/cellml:component[@name='{component or 'c'}']/cellml:variable[@name='{variable}']"


def tag(kind, *contents, **attributes):
    written = "".join(f' {key}="{value}"' for key, value in attributes.items() if value is not None)
    return f"<{kind}{written}>{''.join(contents)}</{kind}>\n"


def listed(kind, entries):
    return tag(f"listOf{kind}", *entries) if entries else ""


def var(name, of=None, task=None, **attributes):
    """A `<variable>`, by default of the model's variable with the same name."""
    aim = None if "symbol" in attributes else of if (of or "").startswith("#") else target(of or name)
    return tag(
        "variable", attributes.pop("inside", ""), id=name, target=aim, taskReference=task, **attributes
    )


def calculation(kind, formula, *variables, **attributes):
    return tag(kind, listed("Variables", variables), math(mathml(formula)), **attributes)


def change(name, value):
    return tag("changeAttribute", target=f"{target(name)}/@initial_value", newValue=value)


def source(*changes, id="m", file="model.cellml", language="urn:sedml:language:cellml"):
    return tag("model", listed("Changes", changes), id=id, source=file, language=language)


def algorithm(kisao=19, **parameters):
    given = [
        tag("algorithmParameter", kisaoID=f"KISAO:0000{key[1:]}", value=x) for key, x in parameters.items()
    ]
    return tag("algorithm", listed("AlgorithmParameters", given), kisaoID=f"KISAO:{kisao:07d}")


def course(initial=0, start=0, end=1, steps=2, solver=None, id="s"):
    times = {"initialTime": initial, "outputStartTime": start, "outputEndTime": end, "numberOfSteps": steps}
    return tag("uniformTimeCourse", solver or algorithm(k209=1e-10), id=id, **times)


def task(id="t", model="m", simulation="s"):
    return tag("task", id=id, modelReference=model, simulationReference=simulation)


def vector(id, *values):
    return tag("vectorRange", *(tag("value", f" {value} ") for value in values), id=id)


def set_value(name, formula, *variables):
    return calculation("setValue", formula, *variables, target=target(name), modelReference="m")


def repeated(ranges, changes=(), subtasks=("t",), id="r", range="v", reset="true", **attributes):
    inner = [each if "<" in each else tag("subTask", task=each, order=at) for at, each in enumerate(subtasks)]
    parts = listed("Ranges", ranges), listed("Changes", changes), listed("SubTasks", inner)
    return tag("repeatedTask", *parts, id=id, range=range, resetModel=reset, **attributes)


def generator(id, formula, *variables):
    return calculation("dataGenerator", formula, *variables, id=id)


def plain(name, task="t"):
    return generator(name, name, var(name, task=task))


def report(*generators, id="out"):
    sets = [tag("dataSet", id=f"{id}_{each}", label=each, dataReference=each) for each in generators]
    return tag("report", listed("DataSets", sets), id=id)


def sedml(models=None, simulations=None, tasks=None, generators=(), outputs=(), extra=""):
    parts = {
        "Models": models or [source()],
        "Simulations": simulations or [course()],
        "Tasks": tasks or [task()],
        "DataGenerators": generators,
        "Outputs": outputs,
    }
    namespaces = {"xmlns": "http://sed-ml.org/sed-ml/level1/version4", "xmlns:cellml": CELLML}
    return tag("sedML", "\n", extra, *map(listed, parts, parts.values()), level=1, version=4, **namespaces)
