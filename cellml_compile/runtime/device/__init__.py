"""Cells on an OpenCL device. The library on the processor still gives their variables, and checks their steps."""
