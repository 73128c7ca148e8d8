"""Why an approximation cannot be used."""


class Unreliable(Exception):
    """The approximation does not apply, or has failed a check. The message is the reason."""
