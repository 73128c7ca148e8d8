"""Why an approximation cannot be used, or a chain cannot start."""

NO_VALID_START = "The block sampler found no valid start. Pass other initvals."


class Unreliable(Exception):
    """The approximation does not apply, or has failed a check. The message is the reason."""
