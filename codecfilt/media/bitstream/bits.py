"""Reading and writing bits, most significant first."""

from codecfilt.core.errors import CodecfiltError


class BitstreamError(CodecfiltError):
    """A packet that was to be changed is cut short, or breaks its standard."""


class BitReader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.position = 0

    def f(self, count: int) -> int:
        """Read an unsigned number of `count` bits."""
        start, self.position = self.position, self.position + count
        if self.position > 8 * len(self._data):
            raise BitstreamError("a header is cut short")
        covering = int.from_bytes(self._data[start >> 3 : (self.position + 7) >> 3])
        return covering >> (-self.position & 7) & (1 << count) - 1

    def su(self, count: int) -> int:
        """Read a number in two's complement."""
        value = self.f(count)
        return value - (value >> count - 1 << count)

    def ns(self, limit: int) -> int:
        """Read a number below `limit`, with a bit less for the smaller values."""
        width = limit.bit_length()
        value, short = self.f(width - 1), (1 << width) - limit
        return value if value < short else 2 * value - short + self.f(1)

    def ue(self) -> int:
        """Read an Exp-Golomb code, which AV1 calls uvlc."""
        zeros = 0
        while not self.f(1):
            zeros += 1
        return (1 << zeros) - 1 + self.f(zeros)

    def se(self) -> int:
        code = self.ue()
        return (code + 1) // 2 if code & 1 else -(code // 2)

    def leb128(self) -> int:
        value = 0
        for index in range(8):
            more, value = self.f(1), value | self.f(7) << 7 * index
            if not more:
                return value
        raise BitstreamError("a size does not end")


class BitWriter:
    def __init__(self) -> None:
        self._value = self.position = 0

    def f(self, count: int, value: int) -> None:
        if not 0 <= value < 1 << count:
            raise ValueError(f"{value} does not fit into {count} bits")
        self._value, self.position = self._value << count | value, self.position + count

    def ue(self, value: int) -> None:
        self.f(2 * (value + 1).bit_length() - 1, value + 1)

    def se(self, value: int) -> None:
        self.ue(2 * value - 1 if value > 0 else -2 * value)

    def leb128(self, value: int) -> None:
        while value > 127:
            self.f(8, 128 | value & 127)
            value >>= 7
        self.f(8, value)

    def copy(self, data: bytes, count: int) -> None:
        """Write the first `count` bits of `data`."""
        self.f(count, BitReader(data).f(count))

    def extend(self, other: "BitWriter") -> None:
        self.f(other.position, other._value)

    def to_bytes(self) -> bytes:
        """Return the bits, filled up with zeros."""
        return (self._value << (-self.position & 7)).to_bytes((self.position + 7) >> 3)
