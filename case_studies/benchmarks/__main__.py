"""Prints the table of the benchmark page. Name modules, such as `sampling`, to run only those."""

import subprocess
import sys

from case_studies.benchmarks.harness import report

MODULES = (
    "sampling",
    "against_release",
    "likelihoods",
    "points",
    "start_up",
    "scale",
    "cholesky",
    "carma",
    "family",
    "diagnostics",
    "graph_files",
)

report("Measure", "pymc-lattice", "Peer", "Ratio", "Target")
report(*["---"] * 5)
for module in sys.argv[1:] or MODULES:
    subprocess.run([sys.executable, "-m", f"case_studies.benchmarks.{module}"], check=True)
