"""Keeps the password of a URL out of all that is shown or stored."""

import re
from collections.abc import Mapping

HIDDEN = "***"
_SECRET_KEY = r"[\w-]*(?:pass|pwd|secret|token|auth|key|cookie|headers|signature|streamid)[\w-]*"
# People type passwords as they are, with slashes, at signs and even spaces in them.
_BEFORE_HOST = re.compile(r"(://[^/:\s]*:)(?:\S*@|[^/@\n]*@)")
# RTMP's stream key is what follows the application's name.
_STREAM_KEY = re.compile(r"(rtmp[a-z]*://(?:\S*@)?[^/\s]+/[^/\s]+/)\S+?(?=[:;,'\"]?(?:\s|$))", re.IGNORECASE)
_URL = re.compile(r"://\S+")
_PARAMETER = re.compile(rf"((?<=[?&;/_]){_SECRET_KEY}=)[^&\s]*?(?=&|[:;,'\"]?$)", re.IGNORECASE)


def hidden(text: str) -> str:
    """Return the text without passwords: before the host, as a parameter, or as RTMP's stream key."""
    text = _STREAM_KEY.sub(rf"\1{HIDDEN}", text)
    text = _BEFORE_HOST.sub(rf"\1{HIDDEN}@", text)
    return _URL.sub(lambda url: _PARAMETER.sub(rf"\1{HIDDEN}", url[0]), text)


def hidden_options(options: Mapping[str, str]) -> dict[str, str]:
    return {
        key: HIDDEN if re.fullmatch(_SECRET_KEY, key, re.IGNORECASE) else hidden(value)
        for key, value in options.items()
    }


def without_password_of(name: str, text: str) -> str:
    """Return `text`, such as a tag, with the input's own `name` hidden where it is quoted. All else stays as it is."""
    return text.replace(name, hidden(name))
