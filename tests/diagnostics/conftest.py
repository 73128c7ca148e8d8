from tests.diagnostics.oracles import pins  # noqa: F401
