"""Prints the tables of the benchmark page. Name parts, such as `start_up`, to run only those."""

import subprocess
import sys

from case_studies.benchmarks.harness import table

PAGE = "sizes", "disease_maps", "other_models", "start_up", "large"
PAGE += "beside_tmb", "large_approximations", "approximation_errors", "check_time", "check_power"
PAGE += "latent_carma", "totals", "gaps", "globe", "coasts"
#: For those who change the code. They run only when named.
COMPONENTS = "carma", "cholesky", "compiling", "diagnostics", "family", "gradients", "graph_files"

parts = sys.argv[1:] or PAGE
if unknown := set(parts) - {*PAGE, *COMPONENTS}:
    sys.exit(f"No part is named {min(unknown)}. Choose from: {', '.join(PAGE + COMPONENTS)}.")
for part in parts:
    if part in COMPONENTS:
        table("Measure", "pymc-lattice", "Peer", "Ratio", "Target")
    subprocess.run([sys.executable, "-m", f"case_studies.benchmarks.{part}"], check=True)
