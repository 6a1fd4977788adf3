"""The `rsq` command. Each command parses, calls the library and prints, and imports only what it needs."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

import rsq
from rsq.cli import recipes, runs, studies
from rsq.errors import Interrupted, RsqError, say
from rsq.system.leniency import lenient


@lenient()
def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Greek letters must not crash a narrow console
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the cores that rsq uses
    gc.set_threshold(100_000)  # importing torch makes no garbage, and looking for it takes a sixth of the time
    parser = argparse.ArgumentParser(prog="rsq", description="Risk-sensitive quantile reinforcement learning.")
    parser.add_argument("--version", action="version", version=f"rsq {rsq.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (runs, studies, recipes):
        group.add_commands(commands)
    words = list(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] in commands.choices:  # only a parser without commands takes flags among its other words
        options = commands.choices[words[0]].parse_intermixed_args(words[1:])
    else:
        options = parser.parse_args(words)
    try:
        return options.command(options) or 0
    except (RsqError, Interrupted) as error:
        say(f"rsq: {error}")
        return error.exit_code
    except KeyboardInterrupt:
        say("rsq: interrupted.")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
