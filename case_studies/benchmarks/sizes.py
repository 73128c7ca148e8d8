"""BYM2 on ever larger maps, beside `pm.ICAR`. Saves the benchmark page's picture."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import pymc_lattice as pml
from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2
from case_studies.benchmarks.rates import ENOUGH, nutpie_rate, sample_rate

SIZES = 100, 300, 1000, 3000, 10_000, 30_000
LARGEST_FOR_PEER = 3000
PICTURE = Path(__file__).parents[2] / "docs" / "time_by_size.png"


def plot(ours: dict[int, float], theirs: dict[int, float]) -> None:
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    lines = {"pm.ICAR under nutpie": (theirs, "#d55e00"), "pml.sample": (ours, "#0072b2")}
    for label, (times, colour) in lines.items():
        ax.loglog(list(times), list(times.values()), "o-", color=colour, label=label)
        for point in times.items():
            text = f"{float(f'{point[1]:.2g}'):,g}"
            ax.annotate(text, point, (-5, 5), textcoords="offset points", ha="right", color=colour)
    ax.set(xlabel="Number of areas", ylabel=f"Seconds for each {ENOUGH} effective draws")
    ax.set_xticks(SIZES)
    ax.margins(0.1)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(PICTURE, dpi=130)


def main() -> None:
    table("Areas", "`pml.sample`", "`pm.ICAR`")
    ours, theirs = {}, {}
    for n in SIZES:
        counts = problems.simulated(pml.Graph(problems.planar_weights(n)))
        ours[n] = ENOUGH / sample_rate(bym2(counts), BYM2_SCALARS, draws=1000)
        if n <= LARGEST_FOR_PEER:
            theirs[n] = ENOUGH / nutpie_rate(bym2(counts, "pm.ICAR"), BYM2_SCALARS, draws=1000)
        row(f"{n:,}", *(f"{times[n]:.2f} s" if n in times else "" for times in (ours, theirs)))
    plot(ours, theirs)


if __name__ == "__main__":
    main()
