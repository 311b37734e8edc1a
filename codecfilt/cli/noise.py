"""codecfilt noise"""

from typing import TYPE_CHECKING, Any

import click

from codecfilt.cli import options, terminal
from codecfilt.core import files

if TYPE_CHECKING:
    from codecfilt.core.noise_profile import NoiseProfile

_ADVICE = {
    "clean": "there is next to nothing to remove",
    "light": "denoising pays at high quality settings; `codecfilt measure` says how much",
    "heavy": "denoising will make the file smaller and the picture better",
}


@options.command(
    "Show a video's noise.", "noise in.mp4", "noise in.mp4 --plot noise.png", "noise in.mp4 --save-profile camera.json"
)
@click.argument("source", metavar="IN")
@click.option("--plot", metavar="FILE.png", help="Draw the profile.")
@click.option("--save-profile", metavar="FILE", help="Save it for `denoise --profile`.")
@options.analysis_options
@options.input_options
@options.report_options
def noise(
    source: str,
    plot: str | None,
    save_profile: str | None,
    json_path: str | None,
    quiet: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Measure the noise of IN by plane, scale and brightness, as sigmas in 8-bit levels, and name any faults."""
    terminal.check_paths([source], [plot, save_profile, json_path], overwrite)
    terminal.explain_first_run(quiet)
    from codecfilt.api.noise_estimate import noise_and_faults

    profile, faults, scan = noise_and_faults(source, settings)
    terminal.write_json(json_path, profile.to_dict() | {"faults": faults, "scan": str(scan)})
    terminal.write_json(save_profile, profile.to_dict())
    if plot:
        from codecfilt.api.plots import profile_plot

        files.write_atomically(plot, profile_plot(profile))
    if not quiet and "-" not in (json_path, save_profile):
        terminal.show(_report(profile))
        if scan.kind:
            way = "; --deinterlace auto makes it progressive" * bool(scan.field_order)
            terminal.show(f"Scan: {scan}{way}.")
        for fault, found in faults.items():
            terminal.show(f"Fault: {fault} in {found['share']:.0%} of the frames; {found['flag']} mends it.")


def _report(profile: "NoiseProfile") -> str:
    from codecfilt.core.noise_profile import BIN_CENTRES, SCALE_NAMES

    rows = [["plane", "sigma", *SCALE_NAMES, "  at luma", *(f"{centre:.0f}" for centre in BIN_CENTRES)]]
    for name, plane in zip("YUV", profile.planes, strict=False):
        by_scale, by_luma = (
            [f"{value:.2f}" for value in values] for values in (plane.sigma_by_scale(), plane.sigma * plane.curve**0.5)
        )
        rows.append([name, f"{plane.sigma:.2f}", *by_scale, "", *by_luma])
    return f"{terminal.table(rows)}\n\nVerdict: {profile.verdict}; {_ADVICE[profile.verdict]}."
