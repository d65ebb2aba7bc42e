"""Keep the linear algebra libraries to one thread."""

import contextlib
from collections.abc import Iterator

from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each have a BLAS. If a search calls them in turn, their idle threads spin."""
    import scipy.linalg  # noqa: F401  SciPy's must be loaded before it can be limited.

    with threadpool_limits(1, "blas"):
        yield
