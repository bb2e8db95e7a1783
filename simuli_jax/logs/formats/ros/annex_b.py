"""As much of H.264's and H.265's headers as seeking needs (ITU-T H.264 and H.265, section 7.3)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_START = re.compile(b"\0\0\1")
_HEAD_BYTES = 512
# The profiles of H.264 whose sequence parameters state a chroma format.
_HIGH_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244}


class Contents(NamedTuple):
    """Of one message."""

    has_picture: bool
    is_key: bool  # decoding can start here
    looks_back: bool  # it follows a key frame, but is shown first and needs what came before
    follows_a_loss: bool
    parameters: bytes  # the latest, which a decoder needs before a key frame


class _Bits:
    def __init__(self, unit: bytes) -> None:
        data = unit[1:_HEAD_BYTES].replace(b"\0\0\3", b"\0\0")
        self._value, self._left = int.from_bytes(data), 8 * len(data)

    def take(self, count: int) -> int:
        if count > self._left:
            raise EOFError
        self._left -= count
        taken, self._value = divmod(self._value, 1 << self._left)
        return taken

    def golomb(self) -> int:
        return self.take(2 * (self._left - self._value.bit_length()) + 1) - 1


def units(data: bytes) -> Iterator[bytes]:
    return filter(None, _START.split(data)[1:])


def codec_of(data: bytes) -> str | None:
    """FFmpeg's name for it, if the data holds the parameters that a stream starts with."""
    for unit in units(data):
        if unit[:2] == b"\x40\x01":
            return "hevc"
        if unit[0] & 0x9F == 7:
            return "h264"
    return None


class Scanner:
    """Takes a stream's messages in order."""

    def __init__(self, codec: str) -> None:
        self._is_h264 = codec == "h264"
        self._sets: dict[tuple[int, int], bytes] = {}
        self._parameters = b""
        self._number_bits = self._last_number = 0

    def scan(self, data: bytes) -> Contents:
        kinds = [(u[0] & 31 if self._is_h264 else u[0] >> 1 & 63, u) for u in units(data)]
        sets = [(k, u) for k, u in kinds if k in ((7, 8) if self._is_h264 else (32, 33, 34))]
        if sets:
            for place, (kind, unit) in enumerate(sets):
                self._sets[kind, sum(k == kind for k, _ in sets[:place][-8:])] = unit
            self._parameters = b"".join(b"\0\0\1" + u for _, u in sorted(self._sets.items()))
        slices = [(k, u) for k, u in kinds if (k in (1, 5) if self._is_h264 else k < 22)]
        if not slices:
            return Contents(False, False, False, False, self._parameters)
        kind, unit = slices[0]
        if self._is_h264:
            return Contents(True, kind == 5, False, self._skips(kind, unit), self._parameters)
        return Contents(True, kind >= 16, kind in (8, 9), False, self._parameters)

    def _skips(self, kind: int, unit: bytes) -> bool:
        """FFmpeg hides a lost H.264 frame, and draws those after it wrongly. Their numbers tell."""
        try:
            if kind == 5:
                self._number_bits = _number_bits(self._sets.get((7, 0), b""))
            bits = _Bits(unit[:32])
            for _ in range(3):  # the first macroblock, the slice's type and its parameters
                bits.golomb()
            number = bits.take(self._number_bits)
        except EOFError:
            return True
        step = (number - self._last_number) % (1 << self._number_bits)
        if unit[0] & 0x60:  # other frames may refer to it
            self._last_number = number
        return kind != 5 and step > 1


def _number_bits(parameters: bytes) -> int:
    """How many a slice's frame_num has."""
    bits = _Bits(parameters)
    profile, _ = bits.take(24) >> 16, bits.golomb()
    if profile in _HIGH_PROFILES:
        is_444 = bits.golomb() == 3
        bits.take(is_444), bits.golomb(), bits.golomb(), bits.take(1)
        for index in range(bits.take(1) * (12 if is_444 else 8)):
            _skip_scaling_list(bits, bits.take(1) * (16 if index < 6 else 64))
    return min(bits.golomb(), 12) + 4


def _skip_scaling_list(bits: _Bits, size: int) -> None:
    scale = 8
    for _ in range(size):
        code = bits.golomb()
        if not (scale := (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256):
            return
