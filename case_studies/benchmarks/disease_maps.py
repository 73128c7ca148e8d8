"""BYM2 on one core: 8,000 draws, as the chains that suit each sampler best."""

from case_studies.benchmarks import problems
from case_studies.benchmarks.harness import row, table
from case_studies.benchmarks.models import BYM2_SCALARS, bym2
from case_studies.benchmarks.rates import nutpie_rate, sample_rate

MAPS = {"Germany, 544 districts": problems.germany, "New York, 1,921 tracts": problems.new_york}


def main() -> None:
    table("Map", "`pml.sample`", "`pm.ICAR`", "ICAR by hand")
    for name, load in MAPS.items():
        if counts := load():
            ours = sample_rate(bym2(counts), BYM2_SCALARS, draws=1000, chains=8, cores=1)
            peers = (
                nutpie_rate(bym2(counts, icar), BYM2_SCALARS, draws=4000, cores=1)
                for icar in ("pm.ICAR", "edge list")
            )
            row(name, f"{ours:,.0f}", *(f"{peer:,.1f} ({ours / peer:.1f}×)" for peer in peers))


if __name__ == "__main__":
    main()
