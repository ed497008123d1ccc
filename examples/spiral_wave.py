"""Draws the README's picture: a drug's effect on one cell, and a spiral wave in a sheet of 40,401."""

import matplotlib.pyplot as plt

import cellml_compile as cc

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[3, 2], layout="constrained")

stepper = cc.compile("ten_tusscher_2006_epi")
for block in (0, 50, 100):
    drug = {"ikr.g_Kr": 0.153 * (1 - block / 100)}
    beat = stepper.simulate(450, protocol=cc.Pacing(1000, start=20), parameters=drug)
    left.plot(beat.time, beat.voltage, label=f"{block} % of IKr blocked")
left.set(xlabel="ms", ylabel="mV", title="ten Tusscher 2006")
left.legend(frameon=False, loc=(0.12, 0.3))

# A second stimulus meets the tail of a plane wave, and so can spread one way only.
pulse = {"duration": "1 ms", "current": "-80 uA/uF"}
tissue = cc.Tissue(
    {
        "grid": {"size": ["30 mm", "30 mm"], "spacing": "0.15 mm"},
        "tissue": {"conductivity": "0.04 S/m"},
        "cell": {"model": "luo_rudy_1991", "parameters": {"g_si": 0, "ik.g_K": 0.705}},
        "solver": {"duration": "130 ms", "step": "auto", "space": "corrected"},
        "stimulus": [
            {"to": ["1 mm", "30 mm"], **pulse},
            {"to": ["15 mm", "15 mm"], "start": "56 ms", **pulse},
        ],
    }
)
tissue.advance(130)
image = right.imshow(tissue.voltage.T, origin="lower", extent=(0, 30, 0, 30), cmap="magma")
right.set(xlabel="mm", title="Luo–Rudy 1991, shortened, at 130 ms")
figure.colorbar(image, label="mV")
figure.savefig("spiral_wave.png", dpi=90)
print("wrote spiral_wave.png")
