"""Rerun the paper's twelve tables and the harder designs, and print ours beside the paper's.

    python -m benchmarks.monte_carlo.paper

Stop it at any time: it goes on from the samples kept under benchmarks/out. The paper's figures,
in paper_tables.csv, are from Ouyang and Yang, "Semiparametric Discrete Choice Models for Bundles".
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from ..support.designs import DESIGNS, PARAMETERS
from ..support.printing import print_table
from . import runner as montecarlo
from .runner import Cell, errors, mean_and_error, records, rmse_and_error

PAPERS = ("1", "2", "3", "4")
HARDER = tuple(name for name in DESIGNS if name not in PAPERS)
EFFECTS = (0.0, 0.125, 0.25, 0.5, 1.0)

with (Path(__file__).parent / "paper_tables.csv").open() as file:
    PRINTED = {
        (row["table"], int(row["n"]), row["parameter"], row["statistic"]): float(row["value"])
        for row in csv.DictReader(file)
    }


def point_cell(design, n, method, tuning):
    samples = 1000 if method == "rank" else 60 if DESIGNS[design].is_panel else 100
    return Cell(
        design,
        n,
        method,
        tuning,
        samples if design in PAPERS else samples // (4 if method == "rank" else 2),
    )


def interval_cell(design, n, tuning):
    samples = 300 if design in PAPERS and tuning == "auto" else 200
    return Cell(design, n, "rank", tuning, samples, 299)


def lad_sizes(design):
    return DESIGNS[design].sizes[:: 1 if design in PAPERS else 2]


def test_cells(design):
    n = DESIGNS[design].sizes[1]
    effects = EFFECTS if design in ("1", "3") else EFFECTS[:1]
    return [
        Cell(design, n, "test", "auto", 200 if e or design in HARDER else 500, 199, e)
        for e in effects
    ]


def all_cells(methods):
    cells = []
    for design in DESIGNS:
        tunings = ("auto", "paper") if design in PAPERS else ("auto",)
        for n in DESIGNS[design].sizes:
            cells += [point_cell(design, n, "rank", tuning) for tuning in tunings]
            cells += [interval_cell(design, n, tuning) for tuning in tunings]
        cells += [point_cell(design, n, "lad", t) for n in lad_sizes(design) for t in tunings]
        cells += test_cells(design)
    return [cell for cell in cells if cell.method in methods]


def with_error(value, error, digits=3):
    return f"{value:.{digits}f} ({error:.{digits}f})"


def point_rows(folder, method, letter):
    for design in PAPERS:
        for n in DESIGNS[design].sizes:
            ours = [errors(point_cell(design, n, method, t), folder) for t in ("paper", "auto")]
            for at, parameter in enumerate(PARAMETERS[: ours[0].shape[1]]):
                printed = [PRINTED[design + letter, n, parameter, s] for s in ("rmse", "mean_bias")]
                rmse = [with_error(*rmse_and_error(one[:, at])) for one in ours]
                bias = [with_error(*mean_and_error(one[:, at]), 2) for one in ours]
                yield [
                    design + letter,
                    n,
                    parameter,
                    f"{printed[0]:.3f}",
                    *rmse,
                    f"{printed[1]:.2f}",
                    *bias,
                ]


def coverage(cell, folder, interval):
    """For each parameter: the coverage with its standard error, and the mean length."""
    ends = np.array([record[interval] for record in records(cell, folder)])
    truth = np.array(DESIGNS[cell.design].truth[: ends.shape[1]])
    share, error = mean_and_error(100.0 * ((ends[..., 0] <= truth) & (truth <= ends[..., 1])))
    return [
        [with_error(s, e, 1), mean_length(lengths)]
        for s, e, lengths in zip(share, error, np.diff(ends)[..., 0].T, strict=True)
    ]


def mean_length(lengths):
    """Of the bounded intervals. Where the scale is weak, the default may have an infinite end."""
    is_bounded = np.isfinite(lengths)
    note = "" if is_bounded.all() else f" ({(~is_bounded).mean():.1%} unbounded)"
    return f"{lengths[is_bounded].mean():.2f}{note}"


def interval_rows(folder):
    for design in PAPERS:
        for n in DESIGNS[design].sizes:
            literal, ours = (interval_cell(design, n, tuning) for tuning in ("paper", "auto"))
            columns = [coverage(literal, folder, kind) for kind in ("basic", "percentile")]
            columns.append(coverage(ours, folder, "calibrated"))
            for at, parameter in enumerate(PARAMETERS[:2]):
                share, length = (
                    PRINTED[design + "B", n, parameter, s] for s in ("coverage", "length")
                )
                shares = [f"{100 * share:.1f}", *(column[at][0] for column in columns)]
                yield [
                    design + "B",
                    n,
                    parameter,
                    *shares,
                    f"{length:.2f}",
                    columns[0][at][1],
                    columns[2][at][1],
                ]


def harder_rows(folder):
    for design in HARDER:
        for n in DESIGNS[design].sizes:
            covered = coverage(interval_cell(design, n, "auto"), folder, "calibrated")
            methods = ("rank", "lad") if n in lad_sizes(design) else ("rank",)
            found = [errors(point_cell(design, n, method, "auto"), folder) for method in methods]
            for at, parameter in enumerate(PARAMETERS[:2]):
                figures = [
                    with_error(*f(one[:, at]))
                    for one in found
                    for f in (mean_and_error, rmse_and_error)
                ]
                yield [
                    design,
                    n,
                    parameter,
                    *figures[:2],
                    covered[at][0],
                    *(figures[2:] or ["", ""]),
                ]


def test_rows(folder):
    for design in DESIGNS:
        for cell in test_cells(design):
            pvalues = np.array([[r["supremum"], r["paper"]] for r in records(cell, folder)])
            shares = zip(*mean_and_error(100.0 * (pvalues <= 0.05 + 1e-6)), strict=True)
            yield [design, cell.n, cell.effect, cell.samples, *(with_error(*s, 1) for s in shares)]


def report(folder):
    head, three = ["Table", "N", ""], ("paper", '`"paper"`', "default")
    point = head + [f"{statistic}: {name}" for statistic in ("RMSE", "Bias") for name in three]
    print_table("Rank estimators", point, point_rows(folder, "rank", "A"))
    covers = ("paper", '`"paper"`, basic', '`"paper"`, percentile', "default")
    header = head + [f"Cover: {name}" for name in covers] + [f"Length: {name}" for name in three]
    print_table("Intervals", header, interval_rows(folder))
    print_table("LAD", point, point_rows(folder, "lad", "C"))
    header = ["Design", "N", "", "Rank bias", "Rank RMSE", "Cover", "LAD bias", "LAD RMSE"]
    print_table("Harder designs", header, harder_rows(folder))
    header = ["Design", "N", "Effect", "Samples", "Rejects: default", "Rejects: paper's rule"]
    print_table("The test at the 5% level", header, test_rows(folder))


def plot(folder, path):
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(1, 3, figsize=(11.5, 3.8), layout="constrained")
    for axes, method, letter in zip(grid, ("rank", "lad"), "AC", strict=False):
        for tuning, label, colour in (
            ("paper", 'tuning="paper"', "0.6"),
            ("auto", "default", "#1f5fa8"),
        ):
            points = [
                (PRINTED[design + letter, n, parameter, "rmse"], value)
                for design in PAPERS
                for n in DESIGNS[design].sizes
                for parameter, value in zip(
                    PARAMETERS,
                    rmse_and_error(errors(point_cell(design, n, method, tuning), folder))[0],
                    strict=False,
                )
            ]
            axes.plot(*np.transpose(points), "o", color=colour, markersize=4.5, label=label)
        axes.axline((0, 0), slope=1, color="k", linewidth=0.7)
        axes.set(
            xlabel="RMSE in the paper", ylabel="RMSE here", title=f"Tables 1{letter} to 4{letter}"
        )
        axes.legend(frameon=False)
    for row, design in enumerate(DESIGNS):
        cells = [interval_cell(design, n, "auto") for n in DESIGNS[design].sizes]
        shares = [
            float(share.split()[0])
            for cell in cells
            for share, _ in coverage(cell, folder, "calibrated")
        ]
        grid[2].plot(shares, [row] * len(shares), "o", color="#1f5fa8", markersize=4.5, alpha=0.7)
    grid[2].axvspan(92, 98, color="0.92", zorder=0)
    grid[2].set_yticks(range(len(DESIGNS)), [f"Design {d}" if d in PAPERS else d for d in DESIGNS])
    grid[2].set(xlabel="coverage of default 95% intervals", xlim=(85, 100), title="Coverage")
    grid[2].invert_yaxis()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    everything = ["rank", "lad", "test"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--only", nargs="+", choices=everything, help="run these, and print nothing"
    )
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--name", help="folder under benchmarks/out; by default the source's hash")
    parser.add_argument("--plot", help="where to save the picture")
    args = parser.parse_args()
    kept = montecarlo.results_folder(args.name)
    seconds = montecarlo.run(all_cells(args.only or everything), kept, args.workers)
    if not args.only:
        report(kept)
        if args.plot:
            plot(kept, args.plot)
    print(f"All samples took {seconds / 60:.0f} minutes of one core, compiling included.")
