"""Simulate one beat of a mouse ventricular cell, with and without its fast transient outward current."""

from matplotlib.figure import Figure

import cellml_compile as cc

stepper = cc.compile("bondarenko_2004", expose=["itof.g_Kto_f"])

figure = Figure(layout="constrained")
axes = figure.subplots()
for label, parameters in {"control": {}, "I_Kto,f blocked": {"itof.g_Kto_f": 0}}.items():
    trace = stepper.simulate(70, sample=0.1, parameters=parameters)
    axes.plot(trace.time, trace.voltage, label=label)
    print(
        f"{label}: peak {trace.voltage.max():.1f} mV, above -40 mV for {0.1 * (trace.voltage > -40).sum():.1f} ms"
    )

axes.set(xlabel="time (ms)", ylabel="membrane potential (mV)")
axes.legend()
figure.savefig("action_potential.png")
print("wrote action_potential.png")
