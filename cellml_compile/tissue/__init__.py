"""Coupled cells on a grid or a mesh: monodomain and bidomain. `Tissue` is in `simulation.py`.

Inside this package lengths are in mm, times in ms, potentials in mV, conductivities in mS/mm (which is S/m),
capacitances in uF/mm^2 and currents in uA/mm^3.
"""
