"""Charts, drawn without a display and without touching pyplot's global state."""

import io

from matplotlib.figure import Figure

from codecfilt.core.noise_profile import BIN_CENTRES, SCALE_NAMES, NoiseProfile

MAP_COLOURS = "inferno"
_PLANE_COLOURS = {"Y": "#333333", "U": "#0072b2", "V": "#d55e00"}


def rendered(figure: Figure) -> bytes:
    memory = io.BytesIO()
    figure.savefig(memory, format="png")
    return memory.getvalue()


def profile_plot(profile: NoiseProfile) -> bytes:
    maps = [
        (name, plane.measured)
        for name, plane in zip("YUV", (profile.decorrelated or profile).planes, strict=False)
        if plane.measured is not None
    ]
    figure = Figure(figsize=(10, 7 if maps else 4), layout="constrained")
    rows = figure.subfigures(2 if maps else 1, squeeze=False)[:, 0]
    by_scale, by_luma = rows[0].subplots(1, 2)
    for place, (name, variances) in enumerate(maps, 1):
        axes = rows[1].add_subplot(1, len(maps), place, title=f"{name}: sigma by place", xticks=[], yticks=[])
        rows[1].colorbar(axes.imshow(variances**0.5, MAP_COLOURS, vmin=0), shrink=0.7)
    for (name, colour), plane in zip(_PLANE_COLOURS.items(), profile.planes, strict=False):
        by_scale.plot(SCALE_NAMES, plane.sigma_by_scale(), "o-", color=colour, label=f"{name}: sigma {plane.sigma:.2f}")
        by_luma.plot(BIN_CENTRES, plane.sigma * plane.curve**0.5, "o-", color=colour)
    by_scale.set(xlabel="scale (white noise is level)", ylabel="sigma, in 8-bit levels", ylim=(0, None))
    by_luma.set(xlabel="luma", xlim=(0, 255), ylim=(0, None))
    by_scale.legend()
    figure.suptitle(f"Noise: {profile.verdict}")
    return rendered(figure)
