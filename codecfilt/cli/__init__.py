"""The command line. Commands parse and print; they import the library only once they run."""

import gc
import logging
import os
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

import click

from codecfilt import __version__
from codecfilt.cli import batch, compare, denoise, filters, measure, noise, options, preview, signals
from codecfilt.cli.terminal import WarningHandler, say
from codecfilt.core import process, system
from codecfilt.core.errors import CodecfiltError, UsageError

DONE, FAILED, WRONG_USAGE = 0, 1, 2


@click.group(
    cls=options.Group,
    epilog=options.examples(
        "denoise in.mp4 out.mp4",
        "measure footage/ --report savings.html",
        "batch family/ --out-dir small/ --purpose archive --copy-rest",
    ),
    commands=[
        denoise.denoise,
        compare.compare,
        noise.noise,
        measure.measure,
        preview.preview,
        batch.batch,
        filters.filters,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="codecfilt")
def commands() -> None:
    """Take the noise out of video before it is encoded, so that the file is smaller and looks better."""


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    handler, logger = WarningHandler(), logging.getLogger("codecfilt")
    level = logger.level
    logger.addHandler(handler)
    try:
        with signals.interruptible():
            return commands.main(list(arguments), "codecfilt", standalone_mode=False, obj=list(arguments)) or DONE
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message(), lines=True)
        return WRONG_USAGE
    except click.UsageError as error:
        say(
            f"codecfilt: error: {error.format_message()} See "
            f"'{error.ctx.command_path if error.ctx else 'codecfilt'} --help'."
        )
        return WRONG_USAGE
    except CodecfiltError as error:
        say(f"codecfilt: error: {error}")
        return WRONG_USAGE if isinstance(error, UsageError) else FAILED
    except OSError as error:  # an error without a file name comes from printing to the terminal
        name = error.filename or "standard output"
        say(f"codecfilt: error: {name}: {error.strerror}; check the free space and permissions")
        return FAILED
    except MemoryError:
        say("codecfilt: error: out of memory; free some, or raise the limit")
        return FAILED
    except (KeyboardInterrupt, click.Abort):
        say("codecfilt: interrupted")
        return signals.INTERRUPTED
    except SystemExit:  # click raises this when the reader of a pipe has closed it, which is no failure
        return DONE
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main() -> NoReturn:
    process.spare_start_up()
    system.keep_freed_memory()
    signals.listen()
    status = run(sys.argv[1:])
    if status:  # output that could not be written is still buffered, and would fail again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    if any(thread.name.startswith("codecfilt") and thread.daemon for thread in threading.enumerate()):
        # a thread is stuck inside FFmpeg or the compiler, and would crash if the interpreter were torn down
        os._exit(status)
    gc.freeze()  # spares a last collection over all of numba's objects
    sys.exit(status)
