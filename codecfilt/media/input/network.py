"""What FFmpeg must be told in order to read a URL safely, and to get through a firewall."""

import atexit
import contextlib
import functools
import os
import tempfile
import time
from collections.abc import Callable, Generator, Mapping
from pathlib import Path

import av

from codecfilt.core import system
from codecfilt.core.errors import CodecfiltError
from codecfilt.core.scratch import ScratchError
from codecfilt.media import log
from codecfilt.media.av_types import Packet

# Seconds of silence after which a connection counts as lost, unless an option says otherwise.
_DEFAULT_TIMEOUT = 30.0
# These options count microseconds. Some protocols take `timeout` in seconds, which shows as a tiny value.
_TIMEOUT_OPTIONS = ("timeout", "rw_timeout")
_LEAST_TIMEOUT = 0.1
# Seconds that RTSP waits for a first packet over UDP before it asks for TCP. A camera sends one within a second.
_UDP_TIMEOUT = 5.0
# FFmpeg's protocols that are no TLS. A blacklist would be shorter, but RTMP's tunnel hands on only a whitelist.
_PLAIN_PROTOCOLS = (
    "async,cache,crypto,data,ffrtmpcrypt,ffrtmphttp,ftp,gopher,http,httpproxy,mmsh,mmst,"
    "rist,rtmp,rtmpe,rtmpt,rtmpte,rtp,sctp,srt,srtp,tcp,udp,udplite,unix"
)
PLAYLIST_FORMATS = ("hls", "concat", "dash", "imf")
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
    if _is_rtsp(url):  # RTSP falls back to TCP only if its own timeout ends before PyAV's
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


def is_http(url: str) -> bool:
    return url.lower().startswith(("http:", "https:"))


def is_named_like_hls(url: str) -> bool:
    return is_http(url) and url.lower().partition("#")[0].partition("?")[0].endswith(".m3u8")


def checks_certificates(options: Mapping[str, str]) -> bool:
    return options.get("tls_verify", "1") not in ("0", "false")


def passes_tls_options_on(url: str) -> bool:
    """Return whether FFmpeg's protocol for this URL hands `tls_verify` and `ca_file` to its TLS connections."""
    return url.lower().startswith(("http:", "rtsp:", *_TLS_SCHEMES))


@functools.cache
def self_contained_formats() -> str:
    """Return, for `format_whitelist`, all formats but those that name further URLs, which FFmpeg opens unchecked."""
    return ",".join(sorted(av.formats_available - set(PLAYLIST_FORMATS)))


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


def untrusted(url: str, why: str | None) -> CodecfiltError:
    """Return the error for a certificate that failed its check, or with no `why` for one that cannot be checked."""
    way_out = "skip the check with --input-option tls_verify=0"
    if why is None:
        return CodecfiltError(
            f"{url}: it needs a TLS connection whose certificate FFmpeg would not check; give the video's own https, "
            f"rtsps or rtmps address, or {way_out}",
            code="untrusted",
        )
    return CodecfiltError(
        f"{url}: its certificate is not trusted ({why}); name its authority in SSL_CERT_FILE, or {way_out}",
        code="untrusted",
    )


def open_url(
    url: str, demuxer: str | None, given: Mapping[str, str], opened: Callable[..., av.container.InputContainer]
) -> av.container.InputContainer:
    """Open a URL so that each TLS connection is checked or refused. `opened` takes a demuxer, options and PyAV's own.

    FFmpeg checks only the connection that it was given the options for. So a playlist, which shows itself by being
    refused, is opened again: HLS through our own fetcher, and any other with TLS forbidden.
    """
    options, seconds = options_for(url, given), timeout(given)
    without_tls = options | ({"protocol_whitelist": _PLAIN_PROTOCOLS} if checks_certificates(options) else {})
    is_hls = is_named_like_hls(url)
    if not is_hls:
        try:
            with log.captured(av.logging.ERROR) as messages:
                whitelist = {"format_whitelist": self_contained_formats()}
                return opened(
                    demuxer, (options if passes_tls_options_on(url) else without_tls) | whitelist, timeout=seconds
                )
        except (av.FFmpegError, OSError):
            refused = {message.source for message in messages if "Format not on whitelist" in message}
            is_hls = "hls" in refused or any("Not detecting m3u8/hls" in message for message in messages)
            if not (refused or is_hls):
                log.repeat(messages)
                raise
    if not (is_hls and is_http(url)):
        return opened(demuxer, without_tls, timeout=seconds)
    from codecfilt.media.input.hls import Fetcher  # urllib takes long to import

    own_connections = {"http_persistent": "0", "http_multiple": "0"}  # these reach into FFmpeg's own connection
    fetcher = Fetcher(url, options, seconds, checks_certificates(options), lambda why: untrusted(url, why))
    return opened("hls", without_tls | own_connections, timeout=seconds, io_open=fetcher)
