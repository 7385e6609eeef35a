"""The back end for Dask. Only this module can be imported without `distributed`.

connection  the client, and what its failures mean
pace        how long samples take, and so how large tasks should be
backend     a round as tasks, and their replies merged
errands     what a worker does
"""

import re
from importlib.util import find_spec

from rmcserve._problem.errors import ProblemError, shorten


def checked_address(text: str, source: str) -> str:
    if find_spec("distributed") is None:
        raise ProblemError("a cluster needs Dask: pip install 'rmcserve[cluster]'", field=source)
    if not re.fullmatch(r"(?:[a-z]+://)?(?:[\w.-]+|\[[\da-fA-F:.]+\]):\d{1,5}", text):
        raise ProblemError(f"expected an address like tcp://127.0.0.1:8786, not '{shorten(text)}'", field=source)
    return text
