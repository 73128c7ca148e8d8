"""One square in a quadratic form, ``−d (y − eta)² / 2``, where d may have either sign.

No PyMC variable has it. The reader splits the density of a residual field into such rows.
"""

from dataclasses import replace

from pymc_lattice.likelihoods import normal

FAMILY = replace(normal.FAMILY, distributions=(), dispersion_term=lambda y, d: 0.0)
