"""Values as users type them. Each parser also takes the Python value that it returns."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from codecfilt.core.errors import UsageError

STRENGTHS = {"light": 0.7, "medium": 1.0, "strong": 1.4}
_FLAG_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0", ""), False)
_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]?\d(?:\.\d*)?)")


def word(value: Any, name: str = "") -> str:
    """Parse a name, in any letter case."""
    return str(value).strip().lower()


def flag(value: Any, name: str) -> bool:
    """Parse yes or no. Text, as from an environment variable, counts by what it says."""
    if not isinstance(value, str):
        return bool(value)
    if word(value) not in _FLAG_WORDS:
        raise UsageError(f"{name} cannot be {value!r}; give True or False")
    return _FLAG_WORDS[word(value)]


def _with_point(text: str) -> str:
    """Accept a decimal comma. Where it might group thousands instead, as in 2,500, it is left to be refused."""
    return text if re.fullmatch(r"\s*[1-9]\d{0,2},\d{3}\s*", text) else text.replace(",", ".")


def pixel_format(value: Any, name: str) -> str:
    """Parse a pixel format's name. As in ffmpeg, one of over 8 bits may leave out its byte order."""
    text = word(value)
    return f"{text}le" if re.fullmatch(r"(.*p|gray|ya)(9|1[0246])|p[024]1[026]|(rgb|bgr)(48|a64)", text) else text


def number(value: Any, name: str, low: float = 0, high: float = math.inf, hint: str = "") -> float:
    try:
        parsed = float(_with_point(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if not (math.isfinite(parsed) and low <= parsed <= high):
        span = f"from {low:g} to {high:g}" if math.isfinite(high) else f"of {low:g} or more"
        raise UsageError(f"{name} cannot be {value!r}; give a number {span}{hint}")
    return parsed


def integer(value: Any, name: str, low: int = 0, high: float = math.inf) -> int:
    parsed = number(value, name, low, high)
    if not parsed.is_integer():
        raise UsageError(f"{name} cannot be {value!r}; give a whole number")
    return int(parsed)


def seconds(value: Any, name: str) -> float:
    """Parse 90, 1.5, 90s, 1500ms, 1:30 or 0:01:30.5."""
    text, hint = word(value).replace(",", "."), ", or a time such as 1:30.5"
    if clock := _CLOCK.fullmatch(text):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    if unit := re.fullmatch(r"([\d.]+)(s|ms|us)", text):
        return number(unit[1], name, 0, 1e12, hint) / {"s": 1, "ms": 1e3, "us": 1e6}[unit[2]]
    return number(text if re.fullmatch(r"\d*\.\d*", text) else value, name, 0, 1e9, hint)


def size(value: Any, name: str) -> tuple[int, int]:
    """Parse WIDTHxHEIGHT."""
    parts = re.split("[xX×]", value) if isinstance(value, str) else value
    if not isinstance(parts, Sequence) or len(parts) != 2:
        raise UsageError(f"{name} cannot be {value!r}; give WIDTHxHEIGHT, such as 1920x1080")
    return integer(parts[0], f"the width in {name}", 1), integer(parts[1], f"the height in {name}", 1)


def rate(value: Any, name: str) -> Fraction:
    """Parse 25, 29.97 or 30000/1001."""
    numerator, _, denominator = str(value).replace(",", ".").partition("/")
    exact = Fraction(number(numerator, name, 1e-3, 1e9, ", or a ratio such as 30000/1001"))
    exact /= Fraction(number(denominator or 1, name, 1e-3, 1e9))
    number(float(exact), name, 1e-3, 1e5)
    return exact.limit_denominator(10_000)


def bitrate(value: Any, name: str) -> int:
    """Parse bits a second: 2500000, 2500k or 2.5M."""
    text = word(value)
    scale = {"k": 1e3, "m": 1e6, "g": 1e9}.get(text[-1:])
    return round(number(text[:-1] if scale else text, name, 0, 1e10, ", such as 2500k or 4M") * (scale or 1))


def file_size(value: Any, name: str) -> int:
    """Parse bytes: 700M, 700 MB or 4.7G, which are decimal; 700MiB is not."""
    text, unit, binary = re.fullmatch(r"(.*?) ?([kmgt]?)(?:(i?)b)?", word(value), re.DOTALL).groups()  # type: ignore[union-attr]
    scale = (1024 if binary else 1000) ** ("kmgt".index(unit) + 1 if unit else 0)
    return integer(round(number(text, name, 0, 1e15, ", such as 700M or 4.7G") * scale), name, 1)


def share(value: Any, name: str) -> float:
    """Parse 0.3, or 30%."""
    text = str(value).strip()
    return (
        number(text[:-1], name, 0, 100) / 100
        if text.endswith("%")
        else number(value, name, 0, 1, ", or one such as 30%")
    )


def rectangle(value: Any, name: str) -> tuple[int, int, int | None, int | None]:
    """Parse width, height, x and y from W:H[:X:Y] or WxH[+X+Y]. Without X and Y it is meant to be centred."""
    text = ":".join(map(str, value)) if isinstance(value, tuple | list) else word(value).removeprefix("crop=")
    parts = re.fullmatch(r"(\d{1,9})[:x](\d{1,9})(?:[:+](\d{1,9})[:+](\d{1,9}))?", text)
    if not parts or not int(parts[1]) or not int(parts[2]):
        raise UsageError(f"{name} cannot be {value!r}; give W:H or W:H:X:Y, such as 320:240:100:50")
    x, y = (int(parts[3]), int(parts[4])) if parts[3] else (None, None)
    return int(parts[1]), int(parts[2]), x, y


def strength(value: Any, name: str) -> float:
    named = STRENGTHS.get(word(value), value) if isinstance(value, str) else value
    return number(named, name, 0, 100, f", or one of {', '.join(STRENGTHS)}")


def numbers(value: Any, name: str, high: float) -> tuple[float, ...]:
    """Parse a number, or several separated by commas."""
    parts = value.split(",") if isinstance(value, str) else value if hasattr(value, "__len__") else [value]
    return tuple(number(part, name, 0, high) for part in parts)


def sigma(value: Any, name: str) -> tuple[float, ...] | None:
    """Return None for auto, else the levels of Y, U and V."""
    if isinstance(value, str) and word(value) == "auto":
        return None
    levels = numbers(value, name, 255)
    if len(levels) not in (1, 3):
        raise UsageError(f"{name} cannot be {value!r}; give auto, one level, or three as Y,U,V")
    return levels * (3 // len(levels))


def assignments(value: Any, name: str) -> dict[str, str]:
    """Parse a mapping, or KEY=VALUE texts."""
    if hasattr(value, "items"):
        return {str(key): str(item) for key, item in value.items()}
    pairs = {}
    for text in [value] if isinstance(value, str) else value:
        key, equals, item = str(text).partition("=")
        if not key or not equals:
            raise UsageError(f"{name} cannot be {text!r}; give KEY=VALUE")
        pairs[key] = item
    return pairs
