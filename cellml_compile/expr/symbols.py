"""The symbols that a run supplies. No variable of a model has a name that starts with `$`."""

from cellml_compile.expr.node import symbol

TIME = symbol("$t")
SWITCH_TIME = symbol("$t_switch")
"""The time by which conditions on time are decided: the middle of a fixed step."""
END_TIME = symbol("$t_end")
"""The end of the step, equal to the last bit to the `TIME` of the next."""
DT = symbol("$dt")
STIMULUS = symbol("$stimulus")
"""A current from outside, in uA/uF."""
CYCLE = symbol("$cycle")
"""Steps in one cycle of a method with several step sizes; 1 while every state must take the same step."""
PHASE = symbol("$phase")
"""The step's place in its cycle, from 0."""
STEP_MEAN = symbol("$mean")
"""The mean of a kernel's `averaged` over the step."""
