"""Converting an audio track that cannot be copied, or was asked to be converted."""

import io
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import cast

import av

from codecfilt.core.errors import UsageError, unknown
from codecfilt.core.settings import Settings
from codecfilt.media.av_types import Packet
from codecfilt.media.input.programme import AudioTrack
from codecfilt.media.output import channels
from codecfilt.media.output.containers import Container, open_output

_ALIASES = {"opus": "libopus", "mp3": "libmp3lame", "vorbis": "libvorbis"}
_USUAL = ("aac", "opus", "mp3", "ac3", "flac", "copy")
_BITS_PER_CHANNEL = 96_000  # transparent for AAC and Opus
_MOST_BITS = {"ac3": 640_000}
# Converted audio is made to follow its timestamps, since many players ignore those and play packets end to end.
_STRETCHED_DRIFT = 0.008  # A drift of more than this many seconds is corrected by resampling.
_MOST_STRETCH = 0.04  # The largest change of speed for that correction, as a share. It hardly changes the pitch.
# A drift of more than this many seconds is corrected at once, by inserting silence or dropping samples.
_CUT_DRIFT = 0.1
_LEAST_SAMPLE_RATE = 1000  # slower audio, as under a still picture, cannot be heard and takes long to resample
_LONGEST_SILENCE = 60  # seconds; a longer gap is left as it is


def encoder_name(asked: str) -> str:
    try:
        found = av.Codec(_ALIASES.get(asked, asked), "w")
    except ValueError:
        found = None
    if found is None or found.type != "audio":
        raise unknown("audio encoder", asked, _USUAL)
    return found.name


def check_audio_settings(container: Container, settings: Settings) -> None:
    if not settings.audio_codec and not settings.converts_audio:
        return
    if not container.audio_codec:
        raise UsageError(f"{container.name} holds no audio, so its settings do not apply; write to .mkv or .mp4")
    if settings.audio_codec == "copy":
        return
    codec = encoder_name(settings.audio_codec or container.audio_codec)
    if settings.audio_bitrate and codec.startswith(("pcm_", "flac", "alac")):
        raise UsageError(f"{codec} is lossless, so --audio-bitrate does not apply; leave it out, or use aac or opus")
    try:
        if container.only and av.Codec(codec, "w").canonical_name not in container.only:
            raise ValueError(codec)
        open_output(io.BytesIO(), container).add_stream(codec)
    except ValueError as error:
        raise UsageError(
            f"{container.name} cannot hold {codec}; use .mkv, or --audio-codec {container.audio_codec}"
        ) from error


class AudioConversion:
    """Converts one audio track. The output has the most channels and the highest rate that the track reaches."""

    def __init__(
        self,
        output: av.container.OutputContainer,
        container: Container,
        decoder: av.AudioCodecContext,
        codec: str,
        bitrate: int | None,
        track: AudioTrack,
    ) -> None:
        self._decoder = decoder
        rates = sorted(av.Codec(codec, "w").audio_rates or [track.rate])
        self._rate = 48000 if codec == "libopus" else next((rate for rate in rates if rate >= track.rate), rates[-1])
        #: The source's layout as far as it was known beforehand, and the output's.
        self.expected = channels.named(av.AudioLayout(track.layout or f"{track.channels} channels"))
        self.layout = channels.layout_for(self.expected, codec, self._rate, container)
        # channels that were added only to fill the layout are silent, and need few bits
        count = min(av.AudioLayout(self.layout).nb_channels, track.channels + 1)
        usual = min(min(_BITS_PER_CHANNEL, 4 * self._rate) * count, _MOST_BITS.get(codec, 1 << 30))
        added = output.add_stream(
            codec,
            self._rate,
            channels.encoder_options(codec, self.layout),
            layout=self.layout,
            bit_rate=bitrate or usual,
            time_base=Fraction(1, self._rate),
        )
        self.stream = cast(av.AudioStream, added)
        encoder = self.stream.codec_context
        self._format = _deepest_format(codec, decoder.format) or encoder.format.name
        encoder.format = av.AudioFormat(self._format)
        self._graph: av.filter.Graph | None = None
        self._form: tuple[str, str, int] | None = None
        #: Counted from time zero: samples given to the encoder, and seconds up to which the decoder has got.
        self._written: int | None = None
        self._heard = self._origin = Fraction(0)
        #: For warnings: the source's channels that were mixed into others, and the seconds of audio that overlapped.
        self.mixed_down: list[str] = []
        self.overlap = Fraction(0)
        #: Gives the speed at which an edit list plays the track, for a time in seconds. The pitch follows it.
        self.speed_at: Callable[[Fraction], Fraction] | None = None

    def convert(self, packet: Packet | None) -> Iterator[Packet]:
        """Yield the converted packets for one of the source, or the remaining ones for None."""
        for frame in self._decoder.decode(packet):
            time = self._heard if frame.pts is None else frame.pts * Fraction(str(frame.time_base))
            if self.speed_at:
                frame.sample_rate = max(round(frame.sample_rate * self.speed_at(time)), _LEAST_SAMPLE_RATE)
            form, gap = (frame.format.name, frame.layout.name, frame.sample_rate), time - self._heard
            if form != self._form or gap > _LONGEST_SILENCE:
                yield from self._resample(None)
                if self._written is None or gap > _LONGEST_SILENCE:
                    self._written, gap = round(time * self._rate), Fraction(0)
                self._start_resampling(frame)
            self.overlap = max(self.overlap - gap, Fraction(0))
            self._heard = time + Fraction(frame.samples, frame.sample_rate)
            frame.pts = round((time - self._origin) * frame.sample_rate)
            yield from self._resample(frame)
        if packet is None:
            yield from self._resample(None)
            yield from self.stream.encode(None)

    def _start_resampling(self, frame: av.AudioFrame) -> None:
        """Set up a resampler for this frame's format, continuing at the output's current time."""
        self._form, layout = (frame.format.name, frame.layout.name, frame.sample_rate), channels.named(frame.layout)
        self.mixed_down = self.mixed_down or channels.without_a_place(layout, self.layout)
        self._origin = Fraction(self._written or 0, self._rate)
        following = f"async={_MOST_STRETCH * frame.sample_rate}:min_comp={_STRETCHED_DRIFT}:min_hard_comp={_CUT_DRIFT}"
        self._graph = graph = av.filter.Graph()
        graph.threads, rate = 1, frame.sample_rate
        graph.link_nodes(
            graph.add(
                "abuffer",
                f"time_base=1/{rate}:sample_rate={rate}:sample_fmt={frame.format.name}:channel_layout={layout}",
            ),
            graph.add("aresample", f"{following}:first_pts=0"),
            graph.add("aformat", f"sample_fmts={self._format}:sample_rates={self._rate}:channel_layouts={self.layout}"),
            graph.add("abuffersink"),
        ).configure()

    def _resample(self, frame: av.AudioFrame | None) -> Iterator[Packet]:
        if self._graph is None or self._written is None:
            return
        self._graph.push(frame)
        while True:
            try:
                resampled = cast(av.AudioFrame, self._graph.pull())
            except (av.BlockingIOError, av.EOFError):
                return
            resampled.pts, resampled.time_base = self._written, Fraction(1, self._rate)
            self._written += resampled.samples
            yield from self.stream.encode(resampled)


def _deepest_format(codec: str, source: av.AudioFormat | None) -> str | None:
    """Return the encoder's sample format for deep audio.

    Lossless encoders list 16 bits first, which would truncate it.
    """
    deep = [form.name for form in av.Codec(codec, "w").audio_formats or () if form.bits == 32]
    return deep[0] if deep and source is not None and source.bits > 16 else None
