"""Get one file over HTTP, whole, from a server that may be busy."""

import email.utils
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from time import sleep

from dtsm_jax.data.tables import limits
from dtsm_jax.support.errors import InputError

_PAUSES = (1, 2, 4)
"""The seconds before each further try, unless the server asks for more."""
_LONGEST_PAUSE = 60
_LONGEST_DOWNLOAD = 20
"""A whole download may take this many time-outs."""


def get(address: str, agent: str | None, timeout: float) -> bytes:
    """Return the content at an address. With no `agent`, the request has Python's own User-Agent."""
    request = urllib.request.Request(address, headers={"User-Agent": agent} if agent else {})
    for usual_pause in _PAUSES:
        try:
            return _get_once(request, timeout)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code != HTTPStatus.TOO_MANY_REQUESTS and error.code < HTTPStatus.INTERNAL_SERVER_ERROR:
                raise
            pause = max(usual_pause, _seconds_to_wait(error.headers.get("Retry-After", "")))
            if pause > _LONGEST_PAUSE:
                raise InputError(f"the server is busy, and asks for a wait of {pause:.0f} seconds") from None
        sleep(pause)
    return _get_once(request, timeout)


def _seconds_to_wait(retry_after: str) -> float:
    """Read a Retry-After header, which holds seconds or a date. Anything else asks for no wait."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    date = email.utils.parsedate_tz(retry_after)
    return email.utils.mktime_tz(date) - time.time() if date else 0


def _get_once(request: urllib.request.Request, timeout: float) -> bytes:
    content, deadline = bytearray(), time.monotonic() + _LONGEST_DOWNLOAD * timeout
    with urllib.request.urlopen(request, timeout=timeout) as response:
        while piece := response.read1(2**20):
            content += piece
            limits.require_within("bytes", len(content), "The download")
            if time.monotonic() > deadline:
                raise TimeoutError("the server is too slow")
        is_short = len(content) < int(response.headers.get("Content-Length", 0))
        is_unframed = "Content-Length" not in response.headers and "Transfer-Encoding" not in response.headers
    # With no stated length, text must end its last line. A workbook is a ZIP file, which shows damage.
    looks_whole = content.endswith(b"\n") or content.startswith(b"PK")
    if is_short or (is_unframed and not looks_whole):
        raise InputError("it was cut off")
    return bytes(content)
