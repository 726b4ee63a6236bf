"""The two figures of Blanes, Casas and Iserles, and a third against measured time.

python examples/paper_figures.py [folder]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import qcm

CASES = {"(a)": (10, 5), "(b)": (10, 10), "(c)": (20, 5)}
STEPS = np.array([50, 100, 200, 400, 800, 1600])
REPEATS = 5  # at most: a slow run is not repeated
# The cost of a step as the paper counts it: its maps, or an estimate of 16 or 54.
CAYLEY = {"cay1_2": 1, "cay3_4": 3, "cay5_4": 5, "cay7_4": 7, "cay13_6": 13}
FOURTH = {"cay3_4": 3, "cay5_4": 5, "cay7_4": 7, "mag4": 16, "cf4": 16, "rkgl4": 16}
SIXTH = {"cay13_6": 13, "mag6": 54, "cf6": 54, "rkgl6": 54}
COSTS = CAYLEY | FOURTH | SIXTH | {"pade6_4": 6, "pade20_6": 20}

Curve = dict[str, np.ndarray]


def measure(v0: float, omega: float) -> dict[str, Curve]:
    # Given R, every method works on the two tridiagonal chains: none gets the sine transform.
    model = qcm.RosenZener(v0=v0, omega=omega, coupling=np.eye(50, k=1) + np.eye(50, k=-1))
    exact = qcm.propagator(qcm.RosenZener(v0=v0, omega=omega), (-4, 4), tol=1e-11)
    curves = {}
    for method, cost in COSTS.items():
        steps, errors, seconds = STEPS * (8 if method == "cay1_2" else 1), [], []
        qcm.propagate(model, np.eye(100), (-4, 4), method=method, dt=0.16)  # It may compile.
        for count in steps:
            options = {"method": method, "dt": 8 / count}
            runs: list[qcm.Result] = []
            while len(runs) < REPEATS and sum(run.stats["seconds"] for run in runs) < 0.6:
                runs.append(qcm.propagate(model, np.eye(100), (-4, 4), **options))
            seconds.append(min(run.stats["seconds"] for run in runs))
            errors.append(np.linalg.norm(runs[0].final_state - exact, 2))
        curves[method] = {
            "cost": cost * steps,
            "seconds": np.array(seconds),
            "error": np.array(errors),
        }
    return curves


def draw(
    results: dict[str, dict[str, Curve]], rows: list[list[str]], against: str, path: Path
) -> None:
    size = 13, 3.8 * len(rows)
    figure, grid = plt.subplots(len(rows), 3, figsize=size, layout="constrained", squeeze=False)
    for methods, axes in zip(rows, grid, strict=True):
        for ax, (case, curves) in zip(axes, results.items(), strict=True):
            for k, method in enumerate(methods):
                style = {"c": "o-", "p": "^:"}[method[0]] if "_" in method else "s--"
                ax.loglog(curves[method][against], curves[method]["error"], style, c=f"C{k}", ms=4)
            title = "{}  $V_0$ = {}, ω = {}".format(case, *CASES[case])
            ax.set(title=title, xlabel=against.replace("cost", "cost in maps"), ylim=(1e-10, 3))
            ax.tick_params(which="minor", labelbottom=False)
        axes[0].set_ylabel("error in U")
        axes[-1].legend(methods, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=90)


def needed(curve: Curve, error: float = 1e-6) -> tuple[float, float]:
    """The cost and seconds to reach an error, along the line through the two nearest points."""
    k = min(max(int(np.sum(curve["error"] > error)), 1), len(STEPS) - 1)
    line = np.polyfit(*(np.log(curve[name][k - 1 : k + 1]) for name in ("error", "cost")), 1)
    cost = float(np.exp(np.polyval(line, np.log(error))))
    # Times are too noisy to extrapolate: only their rate is carried over.
    return cost, cost * float(np.interp(cost, curve["cost"], curve["seconds"] / curve["cost"]))


def main(folder: Path) -> None:
    with threadpool_limits(1):
        results = {case: measure(*parameters) for case, parameters in CASES.items()}
    folder.mkdir(parents=True, exist_ok=True)
    draw(results, [[*CAYLEY]], "cost", folder / "paper-1.png")
    draw(results, [[*FOURTH], [*SIXTH]], "cost", folder / "paper-2.png")
    draw(results, [[*FOURTH, "pade6_4"], [*SIXTH, "pade20_6"]], "seconds", folder / "paper-3.png")
    print("| method | cost in maps: (a), (b), (c) | milliseconds |\n| --- | --- | --- |")
    for method in COSTS:
        costs, seconds = np.transpose([needed(curves[method]) for curves in results.values()])
        cells = (", ".join(f"{value:.0f}" for value in row) for row in (costs, 1e3 * seconds))
        print(f"| `{method}` |", " | ".join(cells), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
