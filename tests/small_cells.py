"""Model-written cells that build in a moment, and go wrong under fixed steps as published ones do."""

from tests.building import CELL_UNITS
from tests.cellml_text import ode_model

# The potential is Mitchell and Schaeffer's, in mV. Calcium enters with each beat, and binds to a buffer at the rate
# `kon`, which `sast1` gets wrong once it is fast. The potential does not feel the calcium.
_STATES = {
    "V": (-80, "100 * (h * u * u * (1 - u) / 0.3 - u / 6) - i_stim"),
    "h": (1, "(1 - open) * (1 - h) / 120 - open * h / 150"),
    "Cai": (0.1, "0.02 * u * h - (Cai - 0.1) / 20 - 3 * bind"),
    "bound": (1 / 11, "bind"),
}
_EQUATIONS = {
    "u": "(V + 80) / 100",
    "open": "1 / (1 + exp((0.13 - u) / 0.01))",
    "kon": 0.05,
    "bind": "kon * (Cai * (1 - bound) - bound)",
    "i_stim": "-40 if rem(t, 1000) >= 10 and rem(t, 1000) < 11 else 0",
}
_UNITS = CELL_UNITS | {"Cai": "uM"}
CELL = ode_model(_STATES, _EQUATIONS, units=_UNITS)
BUFFERED_CELL = ode_model(_STATES, _EQUATIONS | {"kon": 200}, units=_UNITS)
# Van der Pol's oscillator as a potential, with a period of about 200 ms.
PACEMAKER = ode_model(
    {"V": (-70, "(V + 30 - (V + 30) ** 3 / 1200) / 20 - w"), "w": (0, "(V + 30) / 900 + 1e-9 * exp(V / 50)")},
    units=CELL_UNITS,
)
