"""Plans as a batch's state holds them, in every version. docs/formats.md describes them."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import cattrs
from cattrs.gen import make_dict_unstructure_fn, override

from codecfilt.core.encoders import Encoder, encoder_named
from codecfilt.core.scan import INTERLACED, Scan
from codecfilt.core.settings import Settings
from codecfilt.media.output.containers import CONTAINERS, Container
from codecfilt.media.output.encoder_config import Rate
from codecfilt.plan.plan import Plan
from codecfilt.plan.resolve import Deinterlacing, Framing

# Encoders and containers are stored by name, so that a plan gets what a later release knows of them.
_converter = cattrs.Converter(detailed_validation=False)
_converter.register_unstructure_hook(Fraction, str)
_converter.register_structure_hook(Fraction, lambda text, _: Fraction(text))
_converter.register_unstructure_hook(Encoder, lambda encoder: encoder.name)
_converter.register_structure_hook(Encoder, lambda name, _: encoder_named(name))
_converter.register_unstructure_hook(Container, lambda container: container.name)
_converter.register_structure_hook(Container, lambda name, _: CONTAINERS[name])
_converter.register_structure_hook(Settings, lambda settings, _: settings)
_converter.register_unstructure_hook(Plan, make_dict_unstructure_fn(Plan, _converter, settings=override(omit=True)))


def to_json(plan: Plan) -> dict[str, Any]:
    """Return all but the settings, which the batch is given again in each run."""
    return _converter.unstructure(plan)  # type: ignore[no-any-return]


def from_json(stored: dict[str, Any], settings: Settings, source: str, target: str, container: Container) -> Plan:
    """Return a stored plan with today's names of its source and its output, since their folders may have moved."""
    plan = _converter.structure(stored | {"settings": settings}, Plan)
    return replace(
        plan,
        source=replace(plan.source, name=source),
        outputs=(replace(plan.output, target=target, container=container),),
    )


def settings_of_version_3(asked: Settings, options: dict[str, Any]) -> tuple[Settings, Framing]:
    """Convert a plan of state versions 1 to 3 into the settings and the framing that resolve to the same job.

    Those versions stored `options` that replaced the user's. Their `pre_vf` and `post_vf` already hold the
    deinterlacer's filters.
    """
    options = dict(options)
    bar_limit, scan = options.pop("bar_limit", None), options.pop("scan", None)
    if options.get("fps"):
        options["fps"] = Fraction(options["fps"])
    if scan:
        options["deinterlace"] = "none"
    deinterlacing = Deinterlacing(Scan(*scan.split(", ")) if scan else None)
    return replace(asked, **options), Framing(bar_limit=bar_limit, deinterlacing=deinterlacing)


def as_of_version_3(plan: Plan) -> Plan:
    """Return a plan that was resolved from `settings_of_version_3` as that release would have run it."""
    is_by_field = plan.input.scan is not None and plan.input.scan.kind == INTERLACED
    plan = replace(plan, filter=replace(plan.filter, frames_per_frame=1 + is_by_field)).unsteered()
    return plan.with_config(replace(plan.output.config, rate=Rate.of(plan.settings)))  # no purpose set a rate then
