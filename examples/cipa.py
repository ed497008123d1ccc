"""The CiPA protocol: qNet against a drug's concentration, over samples of uncertainty.

qNet is the charge that INaL, ICaL, Ito, IKr, IKs and IK1 carry in the last of 1000 beats at 2000 ms. The lower it
is, the higher the risk of torsade de pointes (Dutta et al. 2017, doi 10.3389/fphys.2017.00616).

The CiPA model is cellml/ohara_rudy_cipa_v1_2017.cellml in https://github.com/Chaste/cellml. Give its path. Any other
model whose currents are annotated runs too, with a Hill curve for hERG, but its qNet is not CiPA's.

The drugs' values are the FDA's published fits, rounded, from https://github.com/FDA/CiPA: the Hill curves and
concentrations in AP_simulation/data/newCiPA.csv, and the binding to hERG in hERG_fitting/results/DRUG/pars.txt.
Their uncertainty here is illustrative. The same repository has measured samples, which belong in `potencies`.
The FDA's scripts also differ in reporting the worst of the last 250 beats.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import cellml_compile as cc

PERIOD = 2000  # ms
MULTIPLES = np.array([0, 1, 2, 3, 4])  # of Cmax
TERMS = {
    "INa": "membrane_fast_sodium_current",
    "INaL": "membrane_persistent_sodium_current",
    "ICaL": "membrane_L_type_calcium_current",
    "Ito": "membrane_transient_outward_current",
    "IKr": "membrane_rapid_delayed_rectifier_potassium_current",
    "IKs": "membrane_slow_delayed_rectifier_potassium_current",
    "IK1": "membrane_inward_rectifier_potassium_current",
}
CMAX = {"dofetilide": 2, "cisapride": 2.6, "verapamil": 81}  # nM, free. High, intermediate and low risk.
HILL = {  # The IC50 in nM, and the Hill coefficient.
    "dofetilide": {
        **{"INa": (380.5, 0.89), "INaL": (7.532e5, 0.26), "ICaL": (260.3, 1.16)},
        **{"Ito": (18.82, 0.77), "IKr": (1.462, 0.634), "IK1": (394.3, 0.77)},
    },
    "cisapride": {
        **{"ICaL": (9.258e6, 0.43), "Ito": (2.191e5, 0.24), "IKr": (11.82, 1.339)},
        **{"IKs": (8.119e7, 0.29), "IK1": (2.950e4, 0.51)},
    },
    "verapamil": {
        **{"INaL": (7028, 1.03), "ICaL": (201.8, 1.097), "Ito": (1.343e4, 0.82)},
        **{"IKr": (498.6, 1.096), "IK1": (3.489e8, 0.27)},
    },
}
BINDING = {
    "dofetilide": {"Kmax": 35.1, "Ku": 1.816e-5, "n": 1.08, "halfmax": 216.6, "Vhalf": -1},
    "cisapride": {"Kmax": 10.22, "Ku": 4.161e-4, "n": 0.9615, "halfmax": 42.32, "Vhalf": -167.4},
    "verapamil": {"Kmax": 1.694e6, "Ku": 8.165e-4, "n": 1.043, "halfmax": 3.356e8, "Vhalf": -97.08},
}
TRAPPING = 3.5e-5  # Kt, per ms, for every drug. The CellML file has 0, which traps none.

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument(
    "model", nargs="?", default="ten_tusscher_2006_epi", help="a CellML file or a bundled model"
)
parser.add_argument("--drug", choices=CMAX, action="append", help="may be repeated (all)")
parser.add_argument("--samples", type=int, default=4, help="of each drug's uncertainty (4)")
parser.add_argument("--spread", type=float, default=0.1, help="the deviation of log10 of each potency (0.1)")
parser.add_argument("--beats", type=int, default=1000, help="with the drug (1000)")
args = parser.parse_args()
if args.samples < 1 or not args.spread >= 0:
    parser.error("--samples must be at least 1, and --spread not negative")
pacing, random = cc.Pacing(PERIOD, start=0), np.random.default_rng(0)


def potencies():
    """A factor on the concentration for each sample. The first is the published fit itself."""
    return np.append(1, 10 ** random.normal(0, args.spread, args.samples - 1))


def drugged(drug):
    """The parameters of a cell for each concentration and sample."""
    parameters = {}
    for current, (ic50, hill) in HILL[drug].items():
        dose = CMAX[drug] * np.outer(MULTIPLES[1:], potencies()).ravel()
        if current == "IKr" and is_dynamic:
            values = BINDING[drug] | {"Kt": TRAPPING, "D": dose}
            parameters |= {f"Dynamic_hERG_{name}": value for name, value in values.items()}
        elif current in conductances:
            parameters[conductances[current]] = own[conductances[current]] / (1 + (dose / ic50) ** hill)
    return parameters


def qnet(parameters, **run):
    """In uC/uF, and NaN for a cell that does not repolarise or whose result is in doubt."""
    found = cc.population(stepper, parameters, protocol=pacing, integrate={"qNet": formula}, **run)
    return np.where(found["status"] == "ok", found["qNet"] / 1000, np.nan), found


try:
    model = cc.load(args.model)
    known = model.aliases.keys()
    conductances = {}
    for current, term in TERMS.items():
        names = [
            name for name in (f"{term}_conductance_scaling_factor", f"{term}_conductance") if name in known
        ]
        conductances |= {current: names[0]} if names and term in known else {}
    if missing := [current for current in ("IKr", "ICaL") if current not in conductances]:
        parser.error(f"{missing[0]} and its conductance are not annotated in {args.model}")
    summed, is_dynamic = [current for current in conductances if current != "INa"], "Dynamic_hERG_D" in known
    formula = " + ".join(TERMS[current] for current in summed)
    binding = [f"Dynamic_hERG_{name}" for name in (*BINDING["dofetilide"], "Kt", "D") if is_dynamic]
    stepper = cc.compile(model, expose=[*conductances.values(), *binding])
    cell = stepper.cells(1)
    own = {name: cell[name] for name in conductances.values()}
    (control,), paced = qnet(own, beats=1000, keep="state")
    if np.isnan(control):
        parser.error(f"with no drug, the cell is {paced['status'][0]} at a period of {PERIOD} ms")
    results = {
        drug: qnet(drugged(drug), beats=args.beats, state=paced["state"][0]) for drug in args.drug or CMAX
    }
except cc.Error as error:
    parser.error(str(error))

if not is_dynamic:
    print("This is not the CiPA model, so the figures only illustrate the protocol. See --help.")
print(f"qNet of {' + '.join(summed)}, with no drug: {control:.4f} uC/uF")
figure = Figure(layout="constrained")
axes = figure.subplots()
for drug, (charges, found) in results.items():
    charges = np.vstack([np.full(args.samples, control), charges.reshape(-1, args.samples)])
    eads, bands = (found["eads"] > 0).reshape(-1, args.samples).sum(axis=1), []
    for multiple, row, count in zip(MULTIPLES, charges, [0, *eads]):
        good = row[np.isfinite(row)]
        bands.append(np.percentile(good, [2.5, 50, 97.5]) if len(good) else [np.nan] * 3)
        notes = ["{1:.4f} ({0:.4f} to {2:.4f})".format(*bands[-1])] * bool(len(good))
        notes += [f"{count} with afterdepolarisations"] * bool(count)
        notes += [f"{len(row) - len(good)} left out"] * (len(good) < len(row))
        if multiple:
            print(f"{drug:10} at {multiple} x Cmax: {', '.join(notes)}")
    low, median, high = np.transpose(bands)
    (line,) = axes.plot(MULTIPLES, median, "o-", label=drug)
    axes.fill_between(MULTIPLES, low, high, color=line.get_color(), alpha=0.2)

axes.set(xlabel="concentration (multiples of Cmax)", ylabel="qNet (uC/uF)", xticks=MULTIPLES)
axes.set_title(f"{model.name}: median and 95 % of illustrative samples")
axes.legend()
figure.savefig("cipa.png")
print("wrote cipa.png")
