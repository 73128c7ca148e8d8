"""The refusal of a mesh that is too large to fit, before it is built."""

from pymc_lattice._memory import require_memory

#: The vertices round a lone point, between which the edges grow to gap_edge.
LEAST_FOR_A_CLUSTER = 20
# What a fit holds: 4,000 draws, and several copies of the precision's sparse factor.
_BYTES_PER_VERTEX = 40_000


def require_room(n_vertices: float, settings: str, remedy: str, *, at_least: bool = False) -> None:
    """`settings` are the arguments that ask for so many vertices."""
    count = f"{float(f'{n_vertices:.2g}'):,.0f}" if n_vertices < 1e12 else f"{n_vertices:.2g}"
    size = f"{count} vertices or more" if at_least else f"about {count} vertices"
    job = f"With {settings} the mesh would have {size}. Fitting it"
    require_memory(_BYTES_PER_VERTEX * n_vertices, job, remedy)
