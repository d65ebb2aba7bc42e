"""Call cvxpy without its warnings, since every answer is verified afterwards."""

import threading
import warnings
from typing import Any

# The filters of warnings belong to the whole process, and two threads would restore them out of order.
_FILTERS = threading.Lock()


def solve_quietly(problem: Any, **options: Any) -> None:
    """Solve a cvxpy problem. Meanwhile, other threads' warnings get through unless they are cvxpy's."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"cvxpy\b")
        warnings.filterwarnings("ignore", module=__name__)
        problem.solve(**options)
