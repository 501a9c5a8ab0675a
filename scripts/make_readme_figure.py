"""Fit Boehm's STAT5 problem from random starts, and draw the README's picture of that fit.

    python scripts/make_readme_figure.py PATH/Boehm_JProteomeRes2014.yaml

The model and the measurements are those of Boehm et al. (2014), J. Proteome Res. 13:5685. The files are part
of the PEtab benchmark collection (Hass et al. 2019), which is not part of jaxfit.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxfit

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "stat5-fit.png"
BEST_KNOWN_VALUE = 138.222  # the negative log-likelihood, from Grein et al. (2026)
TITLES = {
    "pSTAT5A_rel": "Phosphorylated STAT5A",
    "pSTAT5B_rel": "Phosphorylated STAT5B",
    "rSTAT5A_rel": "Relative abundance of STAT5A",
}


def draw(problem: jaxfit.Problem, result: jaxfit.Result) -> Figure:
    """Draw a panel for each observable, with its measurements, the fitted curve and the fitted noise."""
    measurements = problem.measurements
    times = np.linspace(0, measurements["time"].max(), 481)
    courses = problem.simulate(result, times=times, variables=list(TITLES))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(1, len(TITLES), sharey=True)
    for panel, (name, title) in zip(panels, TITLES.items(), strict=True):
        measured = measurements[measurements["observableId"] == name]
        curve, noise = courses[name], result.best_parameters[f"sd_{name}"]
        panel.plot(
            measured["time"], measured["measurement"], "o", color="0.15", markersize=4, label="measured"
        )
        panel.plot(times, curve, color="C0", zorder=1, label="fitted model")
        panel.fill_between(
            times, curve - noise, curve + noise, alpha=0.2, linewidth=0, label="± 1 SD of noise"
        )
        panel.set(title=title, xlabel="time (min)", ylim=(0, 100))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("percent")
    panels[-1].legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problem", help="the PEtab problem's YAML file")
    problem = jaxfit.read_problem(parser.parse_args().problem)
    result = jaxfit.fit(problem, target=BEST_KNOWN_VALUE + 0.01, max_time=300)
    print(result)
    if not result.success:
        raise SystemExit("The fit has not reached the best known value, so the picture is left as it is.")
    PICTURE.parent.mkdir(exist_ok=True)
    draw(problem, result).savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
