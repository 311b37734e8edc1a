"""codecfilt filters"""

import inspect
import textwrap

import click

from codecfilt.cli import terminal
from codecfilt.core.errors import CodecfiltError


@click.command(short_help="List the stages for --filter.")
def filters() -> None:
    """List every stage for --filter, with its options and their defaults."""
    from codecfilt.stages import registry

    for name in registry.stage_names():
        try:
            stage = registry.stage_class(name)
        except CodecfiltError as error:
            terminal.say(f"codecfilt: warning: {error}")
            continue
        purpose = " ".join((inspect.getdoc(stage) or "").partition("\n\n")[0].split())
        terminal.show(f"{name}\n{textwrap.indent(textwrap.fill(purpose, 100), '  ')}")
        rows = []
        for key, field in registry.options_of(stage).items():
            choices = f" ({'|'.join(field.metadata['choices'])})" if field.metadata.get("choices") else ""
            rows.append([f"{key}={str(field.default).lower()}", field.metadata.get("help", "") + choices])
        terminal.show(textwrap.indent(terminal.table(rows, left=2), "    ") + "\n" if rows else "")
    terminal.show(f"{registry.NONE}\n  No filtering: a plain encode to compare with.")
