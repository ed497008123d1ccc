"""Run both models: python -m heartbeat."""

from heartbeat import beat, oscillation

for block in (0.0, 0.5):
    trace = beat(block)
    above = trace.time[trace.voltage > -70]
    print(f"with {block:.0%} block, the cell is above -70 mV for {above[-1] - above[0]:.1f} ms")
print(f"the oscillator's amplitude is {oscillation()['x'].max():.3f}")
