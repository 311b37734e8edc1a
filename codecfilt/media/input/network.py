"""What FFmpeg must be told in order to read a URL safely, and to get through a firewall."""

import atexit
import contextlib
import functools
import os
import tempfile
import time
from collections.abc import Generator, Mapping
from pathlib import Path

import av

from codecfilt.core import system
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.scratch import ScratchError
from codecfilt.media.av_types import Packet

# Seconds of silence after which a connection counts as lost, unless an option says otherwise.
_DEFAULT_TIMEOUT = 30.0
# These options count microseconds. Some protocols take `timeout` in seconds, which shows as a tiny value.
_TIMEOUT_OPTIONS = ("timeout", "rw_timeout")
_LEAST_TIMEOUT = 0.1
# Seconds that RTSP waits for a first packet over UDP before it asks for TCP. A camera sends one within a second.
_UDP_TIMEOUT = 5.0
_TLS_SCHEMES = ("https:", "rtsps:", "rtmps:", "tls:")


def timeout(options: Mapping[str, str]) -> float:
    """Return the seconds of silence after which a connection counts as lost. Not every protocol obeys its own limit."""
    given = [int(options[key]) / 1e6 for key in _TIMEOUT_OPTIONS if options.get(key, "").isdigit()]
    return max((seconds for seconds in given if seconds >= _LEAST_TIMEOUT), default=_DEFAULT_TIMEOUT)


def options_for(url: str, given: Mapping[str, str]) -> dict[str, str]:
    """Return the user's options with ours. Any URL may redirect to one with TLS."""
    options = {"tls_verify": "1"} | dict(given)
    own = os.environ.get("SSL_CERT_FILE")
    if own and not os.path.exists(own) and not url.lower().startswith(_TLS_SCHEMES):
        own = None  # a stale setting must not stop what needs no certificate
    if not {"ca_file", "cafile"} & set(given) and (authorities := _authorities(own)):
        options["ca_file"] = authorities
    if _is_rtsp(url):  # it falls back to TCP only if its own timeout ends before PyAV's
        options["timeout"] = str(round(1e6 * min(_UDP_TIMEOUT, timeout(given) / 2)))
    return options


def packets(
    container: av.container.InputContainer, url: str, given: Mapping[str, str]
) -> Generator[Packet | None, None, None]:
    """Demux a URL. RTSP's own short timeout yields None, and ends nothing until the silence has lasted."""
    heard_at = time.monotonic()
    while True:
        try:
            for packet in container.demux():
                yield packet
                heard_at = time.monotonic()
            return
        except av.TimeoutError:
            if not _is_rtsp(url) or time.monotonic() - heard_at >= timeout(given):
                raise
        yield None


def is_secure_hls(url: str) -> bool:
    return url.lower().startswith("https:") and ".m3u8" in url.lower()


def _is_rtsp(url: str) -> bool:
    return url.lower().startswith(("rtsp:", "rtsps:"))


@functools.cache
def _authorities(own: str | None) -> str | None:
    """Return a file with the system's certificate authorities, and those of the file `own`."""
    usual = system.certificate_bundle()
    if not own:
        return usual
    try:
        certificates = Path(own).read_bytes() + b"\n" + (Path(usual).read_bytes() if usual else b"")
    except OSError as error:
        raise CodecfiltError(f"{error.filename}: cannot read it: {error.strerror}; check SSL_CERT_FILE") from error
    try:
        with tempfile.NamedTemporaryFile(prefix="codecfilt-", suffix=".pem", delete=False) as joined:
            atexit.register(_remove, joined.name, os.getpid())
            joined.write(certificates)
    except OSError as error:
        raise ScratchError.of(error) from error
    return joined.name


def _remove(path: str, owner: int) -> None:
    with contextlib.suppress(OSError):
        if os.getpid() == owner:  # a forked child runs its parent's handlers too
            os.remove(path)
