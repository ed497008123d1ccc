"""Uses a generated package in every way that reaches its library, and prints the results as JSON.

Run as `python calls.py PACKAGE`. Frozen results depend on these calls: add to them, but change none.
"""

import importlib
import json
import sys
import warnings

import numpy as np

warnings.filterwarnings(
    "ignore", ".* is off by "
)  # These calls are the same for every release, long steps too.
package = importlib.import_module(sys.argv[1])
stepper = package.stepper
protocols = package if hasattr(package, "Pacing") else importlib.import_module("cellml_compile")
start, exposed = stepper.initial_state(), {"ina.g_Na": 9.0}
pacing = protocols.Pacing(20, 1, 1, -60)
pace = {"rtol": 1e-9} if stepper.adaptive else {"dt": 0.05}

trace = stepper.simulate(30, sample=3, record=["ina.i_Na"], parameters=exposed, protocol=pacing, **pace)
cells = stepper.cells(9, parameters={"ina.g_Na": np.linspace(5, 25, 9)}, threads=2)
cells.advance(1, stimulus=np.linspace(0, -80, 9), **pace)
cells.advance(4, **pace)
results = {
    "start": start,
    "rates": stepper.rhs(0, start, exposed),
    "jacobian": stepper.jacobian(0, start),
    "voltage": trace.voltage,
    "recorded": trace["ina.i_Na"],
    "stimuli": trace.stimuli,
    "final": trace.final_state,
    "cells": cells.state,
    "own stimulus": stepper.simulate(120, sample=20, **pace).voltage,
}
print(json.dumps({name: values.tolist() for name, values in results.items()}))
