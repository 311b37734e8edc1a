"""Fetching the parts of an HLS stream. FFmpeg hands no TLS option on to them, so it cannot check them."""

import base64
import http.client
import io
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from typing import IO
from urllib.parse import unquote, urljoin, urlsplit

import av

from codecfilt.core import scratch
from codecfilt.media import log, names

_PLAYLIST_MARK = b"#EXTM3U"
# A line that is a URI, or an attribute that holds one.
_URI = re.compile(r'^[^#\s].*?(?=\r?$)|(?<=URI=")[^"]*', re.MULTILINE)
# FFmpeg's options that stand for one header each.
_HEADERS = {"user_agent": "User-Agent", "referer": "Referer"}


class _Body:
    """Wraps a response as PyAV reads it. It may not have `seek`, and a cut one ends early, as it does in FFmpeg."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source, self.close = source, source.close

    def read(self, count: int) -> bytes:
        try:
            return self._source.read(count)
        except http.client.HTTPException:
            return b""


class Fetcher:
    """This is PyAV's `io_open` for the stream at `url`. `options` are the protocol's, as FFmpeg names them.

    `untrusted` makes the error for a certificate that fails its check, given the reason.
    """

    def __init__(
        self, url: str, options: Mapping[str, str], timeout: float, checks: bool, untrusted: Callable[[str], Exception]
    ) -> None:
        self._url, self._timeout, self._untrusted = url, timeout, untrusted
        context = ssl.create_default_context(cafile=options.get("cafile") or options.get("ca_file"))
        if not checks:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        proxies = dict.fromkeys(("http", "https"), options["http_proxy"]) if "http_proxy" in options else None
        self._opener = urllib.request.build_opener(
            urllib.request.HTTPSHandler(context=context),
            urllib.request.HTTPCookieProcessor(),
            urllib.request.ProxyHandler(proxies),
        )
        lines = (line.partition(":") for line in options.get("headers", "").splitlines())
        self._headers = {key.strip(): value.strip() for key, colon, value in lines if colon}
        self._headers |= {header: options[key] for key, header in _HEADERS.items() if key in options}
        if cookies := options.get("cookies"):
            self._headers["Cookie"] = "; ".join(line.partition(";")[0] for line in cookies.splitlines())

    def __call__(self, url: str, flags: int, options: Mapping[str, str]) -> _Body:
        address = url.removeprefix("crypto+")
        try:
            response = self._opener.open(self._request(address, options), timeout=self._timeout)
        except (urllib.error.HTTPError, http.client.HTTPException) as error:
            if url == self._url:
                raise OSError(str(error)) from None
            return _Body(io.BytesIO())  # FFmpeg too goes on with the next segment, and the gap is named
        except urllib.error.URLError as error:
            if isinstance(error.reason, ssl.SSLCertVerificationError):
                raise self._untrusted(error.reason.verify_message) from None
            raise OSError(getattr(error.reason, "reason", None) or log.reason(error.reason)) from None  # type: ignore[arg-type]
        if address != url:
            return _Body(io.BytesIO(_decrypted(_Body(response).read(-1), options)))
        if isinstance(response, http.client.HTTPResponse) and response.peek().startswith(_PLAYLIST_MARK):
            text = response.read().decode(errors="surrogateescape")
            base = address if response.url == _without_login(address) else response.url
            absolute = _URI.sub(lambda uri: urljoin(base, uri[0]), text)  # FFmpeg does not learn of a redirect
            return _Body(io.BytesIO(absolute.encode(errors="surrogateescape")))
        return _Body(response)

    def _request(self, url: str, options: Mapping[str, str]) -> urllib.request.Request:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https", "data"):
            raise OSError(f"its playlist names a {parts.scheme or 'local'} address")
        request = urllib.request.Request(_without_login(url), headers=self._headers)
        if parts.username:
            login = unquote(f"{parts.username}:{parts.password or ''}").encode()
            request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login).decode()}")
        if "end_offset" in options:
            request.add_header("Range", f"bytes={options.get('offset', 0)}-{int(options['end_offset']) - 1}")
        return request


def _without_login(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", url, count=1)


def _decrypted(data: bytes, options: Mapping[str, str]) -> bytes:
    """Decrypt an AES-128 segment, with FFmpeg's crypto protocol."""
    keys = {"key": options["key"], "iv": options["iv"], "protocol_whitelist": "crypto,file"}
    with scratch.folder() as folder:
        (path := folder / "segment").write_bytes(data)
        with av.open(f"crypto:{names.file_url(path)}", "r", "data", container_options=keys) as plain:
            return b"".join(map(bytes, plain.demux()))
