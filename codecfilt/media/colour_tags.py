"""The colour tags that players assume for video that has none. They go by the picture's size."""

from dataclasses import replace

from codecfilt.media.video import BT601_MATRIX, UNSPECIFIED, VideoInfo

# H.273's codes of the primaries, the transfer curve and the matrix.
_HD, _PAL, _NTSC, _SMALL = (1, 1, 1), (5, 6, BT601_MATRIX), (6, 6, 6), (UNSPECIFIED, UNSPECIFIED, 6)
_SD_BY_HEIGHT = {576: _PAL, 480: _NTSC, 486: _NTSC}
_HD_WIDTH, _HD_HEIGHT, _SD_HEIGHT = 1280, 720, 576


def _size_class(info: VideoInfo) -> tuple[object, ...]:
    """Return all that any common player's guess goes by. Two sizes of one class are shown with the same colours."""
    return info.width >= _HD_WIDTH, info.height >= _HD_HEIGHT, info.height > _SD_HEIGHT, _SD_BY_HEIGHT.get(info.height)


def as_players_take(info: VideoInfo, sized_like: VideoInfo | None = None) -> VideoInfo:
    """Return YUV video without a matrix with the tags that its size implies, or the size of `sized_like`."""
    if info.pixels.family != "yuv" or info.matrix != UNSPECIFIED or info.is_hdr:
        return info
    sized = sized_like or info
    is_hd = sized.width >= _HD_WIDTH or sized.height >= _HD_HEIGHT
    primaries, transfer, matrix = _HD if is_hd else _SD_BY_HEIGHT.get(sized.height, _SMALL)
    return replace(
        info,
        primaries=primaries if info.primaries == UNSPECIFIED else info.primaries,
        transfer=transfer if info.transfer == UNSPECIFIED else info.transfer,
        matrix=matrix,
        has_implied_tags=True,
    )


def after_resizing(before: VideoInfo, after: VideoInfo) -> VideoInfo:
    """Return scaled, cropped or padded video with the tags that keep its colours as they were shown before."""
    if _size_class(before) == _size_class(after):
        return after
    if before.pixels.family == "gbr":  # FFmpeg's filters make BT.601 of RGB
        return as_players_take(after, replace(after, width=1, height=1))
    return as_players_take(after, before)
