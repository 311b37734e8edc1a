"""Where an encoder puts its keyframes."""

import ast
import contextlib
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from codecfilt.core import parsing
from codecfilt.core.errors import UsageError


@dataclass(frozen=True)
class KeyframeRule:
    """Says where an encoder's options make it put keyframes. Whoever chooses the other frames' types must know."""

    #: The most frames from one keyframe to the next; None for no limit.
    interval: int | None
    #: The fewest frames from a keyframe to one at a cut; None if cuts get no keyframes.
    least_interval_at_cuts: int | None


_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}
# Those of FFmpeg's functions that rules for keyframes use. Two have an underscore, since Python reserves their names.
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, own) for name, own in {"gte": "ge", "gt": "gt", "lte": "le", "lt": "lt"}.items()},
    **{"eq": operator.eq, "mod": operator.mod, "not_": operator.not_, "min": min, "max": max, "abs": abs},
    **{"isnan": math.isnan, "floor": math.floor, "ceil": math.ceil, "round": round, "trunc": math.trunc},
    "if_": lambda condition, then, otherwise=0: then if condition else otherwise,
    "between": lambda value, low, high: low <= value <= high,
}
_START = {"n": 0, "n_forced": 0, "prev_forced_n": math.nan, "prev_forced_t": math.nan, "t": 0}
_EXPRESSION, _SOURCE = "expr:", "source"


def _value(node: ast.expr, variables: Mapping[str, float]) -> float:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name):
            return variables[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, variables))
        case ast.BinOp(left, sign, right):
            return round(_OPERATORS[type(sign)](_value(left, variables), _value(right, variables)), 9)  # 3 * 0.1 is 0.3
        case ast.Call(ast.Name(name), arguments):
            return _FUNCTIONS[name](*(_value(each, variables) for each in arguments))
    raise ValueError(node)


def every(seconds: float) -> str:
    """Return the rule for a keyframe every so many seconds."""
    return f"{_EXPRESSION}gte(t,n_forced*{seconds!r})"


class ForcedKeyframes:
    """Follows FFmpeg's -force_key_frames through one video: a list of times, `source`, or `expr:` and a formula."""

    def __init__(self, rule: str) -> None:
        self._rule, self._variables, self._first = rule, dict[str, float](_START), math.nan
        self._formula, self._times = None, list[float]()
        if rule.startswith(_EXPRESSION):
            self._formula = ast.parse(
                re.sub(r"\b(if|not)\(", r"\1_(", rule.removeprefix(_EXPRESSION).strip()), mode="eval"
            ).body
        elif rule != _SOURCE:
            self._times = sorted((parsing.seconds(time, "-force_key_frames") for time in rule.split(",")), reverse=True)

    @property
    def follows_source(self) -> bool:
        return self._rule == _SOURCE

    def is_forced(self, time: float, is_keyframe_in_source: bool = False) -> bool:
        """Take the time in seconds of the next frame."""
        self._first = time if math.isnan(self._first) else self._first
        variables = self._variables
        variables["t"] = round(time - self._first, 6)
        is_forced = self.follows_source and is_keyframe_in_source
        while self._times and self._times[-1] <= round(time, 6):
            is_forced = self._times.pop() >= 0
        if self._formula:
            with contextlib.suppress(ArithmeticError, ValueError):  # FFmpeg gets NaN there
                is_forced = bool(_value(self._formula, variables))
        if is_forced:
            variables |= {
                "n_forced": variables["n_forced"] + 1,
                "prev_forced_n": variables["n"],
                "prev_forced_t": variables["t"],
            }
        variables["n"] += 1
        return is_forced


def checked(value: Any, name: str) -> str:
    try:
        if formula := ForcedKeyframes(str(value))._formula:
            _value(formula, dict.fromkeys(_START, 1.5))
    except (SyntaxError, KeyError, ValueError, TypeError, ArithmeticError, RecursionError):
        raise UsageError(
            f"{name} cannot be {value!r}; give times such as 0,10,20, source, or a formula as expr:gte(t,n_forced*2)"
        ) from None
    return str(value)
