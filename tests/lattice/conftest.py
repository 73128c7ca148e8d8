import inspect
import re
import traceback

import pytest

from pymc_lattice import Graph, GraphError
from pymc_lattice.lattice.graph import as_lattice

# What a message quotes from the data, or says of a call that it names.
NOT_ADVICE = re.compile(r"""'[^']*'|"[^"]*"|\w\([^()]*\)|read the table with \w+=""")


@pytest.fixture(autouse=True)
def options_that_errors_recommend_exist(monkeypatch):
    """Check each GraphError of every test here against the function that the test called."""
    original = GraphError.__init__

    def checked(error, message, *arguments):
        original(error, message, *arguments)
        frames = [frame for frame, _ in traceback.walk_stack(None)]
        ours = [x for x in frames if x.f_globals["__name__"].startswith("pymc_lattice.")]
        if ours:
            called = ours[-1].f_code
            # A model builds a Graph from its W, and the messages say to pass the option there.
            called = Graph.__init__.__code__ if called is as_lattice.__code__ else called
            recommended = re.findall(r"\b([a-z_]+)=", NOT_ADVICE.sub("", message))
            assert set(recommended) <= set(inspect.getargs(called).args), message

    monkeypatch.setattr(GraphError, "__init__", checked)
