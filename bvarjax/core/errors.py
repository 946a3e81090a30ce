"""The errors and warnings that bvarjax raises."""


class InputError(ValueError):
    """A user's mistake. The message names the value, the requirement and the remedy."""


class DataError(InputError):
    """A file or a table that cannot be used as it is."""


class SamplingError(RuntimeError):
    """A computation gave a value that is not finite, so there is no result."""


class DataWarning(UserWarning):
    """Part of the data was left out, or looks suspect."""


class ConvergenceWarning(UserWarning):
    """The draws may not describe the posterior."""


class ExplosiveWarning(UserWarning):
    """Draws with explosive roots make a forecast's bands too wide."""
