"""SED-ML, Level 1, Versions 1 to 5: from a file to an `Experiment`. `studies/sedml/` runs one."""
