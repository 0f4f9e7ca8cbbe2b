"""Names the install command when an optional dependency is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"esoc_jax.{extra} needs {error.name}, which is not installed. In the esoc-jax "
            f'sources, run `pip install ".[{extra}]"`.',
            name=error.name,
        ) from error
