"""Find how the threshold of excitation depends on sodium conductance, by trying 20,000 cells at once."""

import numpy as np

import cellml_compile as cc

conductances = np.linspace(8, 32, 40)  # mS/uF
currents = np.linspace(0, 50, 500)  # uA/uF
g_na, current = (grid.ravel() for grid in np.meshgrid(conductances, currents, indexing="ij"))

parameters = {"ina.g_Na": g_na, "stimulus.amplitude": 0}  # The second turns off the file's own stimulus.
stepper = cc.compile("luo_rudy_1991", expose=parameters)
cells = stepper.cells(len(g_na), parameters=parameters)

cells.advance(1, stimulus=-current)
cells.advance(19)

fired = (cells.voltage > -40).reshape(len(conductances), len(currents))
for conductance, row in zip(conductances[::13], fired[::13]):
    print(f"g_Na = {conductance:4.1f} mS/uF: a pulse of 1 ms must reach {currents[row].min():.1f} uA/uF")
