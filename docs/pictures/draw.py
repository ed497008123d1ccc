"""Draws the manual's pictures from the bundled models: python docs/pictures/draw.py [NAME...]"""

import os
import runpy
import sys
import warnings
from itertools import groupby
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import cellml_compile as cc
from cellml_compile.cli.main import main as command

HERE = Path(__file__).resolve().parent
WIDEST = 900  # pixels


def spiral_wave(path):
    runpy.run_path(str(HERE.parents[1] / "examples" / Path(path).with_suffix(".py")))


def biomarkers(path):
    trace = cc.compile("ten_tusscher_2006_epi").simulate(450, sample=0.01, protocol=cc.Pacing(1000, start=40))
    beat = {name: values[0] for name, values in cc.biomarkers(trace).items()}
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), width_ratios=[3, 2])
    left.plot(trace.time, trace.voltage)
    left.set(xlabel="time (ms)", ylabel="membrane potential (mV)", ylim=(-100, 55))
    begin = beat["activation_time"]
    for percent in (50, 90):
        level = beat["peak"] - percent / 100 * (beat["peak"] - beat["rest"])
        span(left, (begin, level), (begin + beat[f"apd{percent}"], level))
        left.text(begin + 120, level + 3, f"apd{percent}")
    left.text(begin + 8, beat["peak"] + 2, "peak")
    left.text(0, beat["rest"] + 4, "rest", ha="center")
    left.plot([begin], [-92], "k^", markersize=4)
    left.text(begin + 8, -96, "activation_time")

    right.plot(trace.time, 1000 * trace["Ca_i"])
    right.set(xlabel="time (ms)", ylabel="cytosolic calcium (µM)")
    low, high = 1000 * beat["calcium_rest"], 1000 * beat["calcium_peak"]
    for name, level in {"calcium_rest": low, "calcium_peak": high}.items():
        right.axhline(level, color="grey", linestyle=":")
        right.annotate(name, (130, level), (0, 3), textcoords="offset points")
    span(right, (440, low), (440, high))
    right.text(430, 0.3 * low + 0.7 * high, "calcium_amplitude", ha="right")
    right.margins(y=0.12)
    figure.savefig(path)


def span(axes, start, end):
    axes.annotate("", start, end, arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0})


def gate(path):
    clamp = cc.Clamp("V", [0], [-20])
    figure, axes = plt.subplots(figsize=(6, 2.8))
    exact = cc.compile("luo_rudy_1991").simulate(2, sample=0.005, protocol=clamp)
    axes.plot(exact.time, exact["ina.m"], color="lightgrey", linewidth=4, label="exact")
    for method, style in {"euler": "o--", "rl": "s"}.items():
        trace = cc.compile("luo_rudy_1991", method).simulate(2, 0.2, protocol=clamp, checks="off")
        axes.plot(trace.time, trace["ina.m"], style, markersize=4, label=method)
    axes.set(xlabel="time (ms)", ylabel="sodium gate m")
    axes.legend(ncols=3, loc="lower right")
    figure.savefig(path)


def convergence(path):
    def voltage(stepper, **settings):
        return stepper.simulate(500, sample=0.5, checks="off", **settings).voltage

    reference = voltage(cc.compile("luo_rudy_1991"), rtol=1e-10)
    steps = [0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25]
    figure, axes = plt.subplots(figsize=(6, 3.3))
    for method, options in {"euler": {}, "rl": {}, "sast2": {}, "tmsd": {"groups": {}}}.items():
        stepper, errors = cc.compile("luo_rudy_1991", method, options=options, tables=False), {}
        for dt in steps:
            try:
                errors[dt] = cc.relative_l2(voltage(stepper, dt=dt), reference)
            except cc.SimulationError:
                break
        style = {"zorder": 3, "marker": "x"} if method == "euler" else {"marker": "."}
        axes.loglog(errors.keys(), errors.values(), label=method, **style)
    axes.axhline(0.01, color="grey", linestyle=":", label="1 %")
    axes.set(xlabel="step (ms)", ylabel="relative L2 error of the potential")
    axes.legend()
    figure.savefig(path)


def chain(path):
    assert command(["explain", "stary_2015", "--method", "rl+hos", "--plot", path]) == 0


def stiffness(path):
    assert command(["stiffness", "bondarenko_2004", "--plot", path]) == 0


def sheet(path):
    scar = {"centre": ["13 mm", "7 mm"], "radius": "2 mm", "conductivity": "0 S/m"}
    pulse = {"centre": ["4 mm", "3 mm"], "radius": "1 mm", "duration": "1 ms", "current": "-100 uA/uF"}
    tissue = cc.Tissue(
        {
            "grid": {"size": ["20 mm", "10 mm"], "spacing": "0.1 mm"},
            "tissue": {"conductivity": {"along": "0.2 S/m", "across": "0.05 S/m"}, "fibres": "30 deg"},
            "cell": {"model": "luo_rudy_1991"},
            "solver": {"duration": "45 ms", "space": "corrected"},
            "region": [scar],
            "stimulus": [pulse],
        }
    )
    tissue.advance(45)
    figure, axes = plt.subplots(figsize=(6.4, 3.1))
    bands = axes.contourf(
        *tissue.axes, tissue.activation.T, np.arange(0, np.nanmax(tissue.activation) + 2, 2)
    )
    figure.colorbar(bands, label="activation (ms)")
    axes.text(13, 7, "scar", ha="center", va="center")
    axes.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.savefig(path)


def operators(path):
    sys.path.insert(0, str(HERE.parents[1]))
    from benchmarks.velocity import FAR_CORNER, slabs

    figure, axes = plt.subplots(figsize=(6, 3.3))
    for space, runs in groupby(slabs(), lambda run: run.space):
        points = {run.spacing: (run.seconds, 100 * abs(run.corner / FAR_CORNER - 1)) for run in runs}
        axes.loglog(*zip(*points.values()), "o-", label=space)
        for spacing, point in points.items():
            axes.annotate(f"{spacing:.2g} mm", point, (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="CPU time (s)", ylabel="error of the far corner's activation (%)")
    axes.margins(0.15, 0.1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.legend()
    figure.savefig(path)


def shrink(path):
    image = Image.open(path).convert("RGB")
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    warnings.simplefilter("error", cc.AccuracyWarning)
    plt.rcParams.update({"figure.constrained_layout.use": True, "legend.frameon": False})
    os.chdir(HERE)
    for draw in (spiral_wave, biomarkers, gate, convergence, chain, stiffness, sheet, operators):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw(f"{draw.__name__}.png")
            shrink(f"{draw.__name__}.png")
