"""The `cpgbayes` command."""

import sys
from collections.abc import Sequence

from cpgbayes.cli.arguments import parse_arguments
from cpgbayes.errors import InputError
from cpgbayes.numba_support import UnsupportedNumbaError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 if --strict finds fault, 2 for bad input, 130 if stopped."""
    arguments = parse_arguments(argv)
    if argv is None:
        from cpgbayes.threads import collect_rarely

        collect_rarely()
    try:
        # Only now, so that --help is instant.
        from cpgbayes.cli.run import run

        return run(arguments)
    except (InputError, UnsupportedNumbaError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except MemoryError as error:
        message = (
            "Error: The memory ran out. Use a coarser mesh, fewer draws or fewer --cores, or run "
            "it where there is more memory."
        )
        print(message, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("\nInterrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        return 130
