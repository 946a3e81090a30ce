"""The errors and warnings that bvarjax raises."""

from collections.abc import Iterator
from contextlib import contextmanager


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


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where one of these errors arose, and keep its type."""
    try:
        yield
    except (InputError, SamplingError) as error:
        raise type(error)(f"{place}: {error}") from error
