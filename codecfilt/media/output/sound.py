"""Converting a sound track that cannot be copied, or was asked to be converted."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

from codecfilt.core.errors import unknown
from codecfilt.media.input.programme import Sound

_ALIASES = {"opus": "libopus", "mp3": "libmp3lame", "vorbis": "libvorbis"}
_USUAL = ("aac", "opus", "mp3", "ac3", "flac", "copy")
_BITS_PER_CHANNEL = 96_000  # transparent for AAC and Opus
_MOST_BITS = {"ac3": 640_000}
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_MOST_CHANNELS = {"mp2": 2, "libmp3lame": 2, "ac3": 6, "eac3": 6}
# A gap longer than this is filled with silence, since many players play packets end to end. A very long one is left.
_FILLED_GAPS = (Fraction(1, 100), 60)


def encoder_name(asked: str) -> str:
    try:
        found = av.Codec(_ALIASES.get(asked, asked), "w")
    except ValueError:
        found = None
    if found is None or found.type != "audio":
        raise unknown("sound encoder", asked, _USUAL)
    return found.name


def most_channels(codec: str) -> int:
    return _MOST_CHANNELS.get(codec, max(_LAYOUTS))


class SoundConversion:
    """The output has the most channels and the highest rate that the track is known to reach."""

    def __init__(
        self, output: av.container.OutputContainer, source: Any, codec: str, bitrate: int | None, sound: Sound
    ) -> None:
        self._decoder = source.codec_context
        rates = sorted(av.Codec(codec, "w").audio_rates or [sound.rate])
        self._rate = 48000 if codec == "libopus" else next((rate for rate in rates if rate >= sound.rate), rates[-1])
        self.channels = min(sound.channels, most_channels(codec))
        self._layout = _LAYOUTS[self.channels]
        usual = min(min(_BITS_PER_CHANNEL, 4 * self._rate) * self.channels, _MOST_BITS.get(codec, 1 << 30))
        self.stream: Any = output.add_stream(
            codec, self._rate, layout=self._layout, bit_rate=bitrate or usual, time_base=Fraction(1, self._rate)
        )
        encoder: Any = self.stream.codec_context
        encoder.format = self._format = _deepest_format(codec, self._decoder.format) or encoder.format.name
        self._resampler: Any = None
        self._form: tuple[Any, ...] = ()
        #: Samples given to the encoder so far, and seconds taken from the decoder, both counted from time zero.
        self._written: int | None = None
        self._heard = Fraction(0)
        self.mixed_down = False

    def convert(self, packet: Any) -> Iterator[Any]:
        """None ends the stream."""
        for sound in self._decoder.decode(packet):
            yield from self._catch_up(sound)
            if (form := (sound.format.name, sound.layout.name, sound.sample_rate)) != self._form:
                yield from self._resample(None)
                self._resampler, self._form = av.AudioResampler(self._format, self._layout, self._rate), form
                self.mixed_down |= sound.layout.nb_channels > self.channels
            self._heard += Fraction(sound.samples, sound.sample_rate)
            sound.pts = None
            yield from self._resample(sound)
        if packet is None:
            yield from self._resample(None)
            yield from self.stream.encode(None)

    def _catch_up(self, sound: av.AudioFrame) -> Iterator[Any]:
        time = self._heard if sound.pts is None else sound.pts * Fraction(str(sound.time_base))
        gap = time - self._heard
        if self._written is None or gap > _FILLED_GAPS[1]:
            self._written, self._heard = round(time * self._rate), time
        elif gap > _FILLED_GAPS[0]:
            silence = av.AudioFrame(self._format, self._layout, round(gap * self._rate))
            for plane in silence.planes:
                plane.update(bytes([128 * self._format.startswith("u8")]) * plane.buffer_size)
            silence.sample_rate, self._heard = self._rate, time
            yield from self._encode(silence)

    def _resample(self, sound: av.AudioFrame | None) -> Iterator[Any]:
        for resampled in self._resampler.resample(sound) if self._resampler else ():
            yield from self._encode(resampled) if resampled is not None else ()

    def _encode(self, sound: av.AudioFrame) -> Iterator[Any]:
        sound.pts, sound.time_base = self._written, Fraction(1, self._rate)
        self._written = (self._written or 0) + sound.samples
        yield from self.stream.encode(sound)


def _deepest_format(codec: str, source: Any) -> str | None:
    """Lossless encoders list their 16-bit format first, which would cut 24-bit sound short."""
    deep = [form.name for form in av.Codec(codec, "w").audio_formats or () if form.bits == 32]
    return deep[0] if deep and source is not None and source.bits > 16 else None
