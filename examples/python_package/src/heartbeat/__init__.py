"""An example of a package that ships compiled steppers. Its build writes the subpackage `models`."""

from heartbeat.models import Pacing, Trace, oscillator, ventricle


def beat(block: float = 0.0) -> Trace:
    """One ventricular action potential, with this share of the delayed rectifier blocked."""
    parameters = {"ik.g_K": 0.282 * (1 - block)}
    return ventricle.stepper.simulate(600, sample=0.1, parameters=parameters, protocol=Pacing(1000, start=10))


def oscillation(damping: float = 1.0) -> Trace:
    """A few cycles of the van der Pol oscillator."""
    return oscillator.stepper.simulate(30, parameters={"mu": damping})
