"""The `eigenguard` command. Commands import the engine late, so that `--help` is quick."""

import gc
import io
import os
import sys

_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main() -> None:
    # Threads only slow BLAS down on our small blocks. It reads these once, when NumPy loads.
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    gc.set_threshold(1_000_000)  # searches build millions of sets, and hardly a cycle
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from .._errors import InputError
        from .app import app
        from .terminal import BAD_INPUT, tell

        try:
            app(prog_name="eigenguard")
        except InputError as error:
            tell("Error", str(error))
            sys.exit(BAD_INPUT)
        except MemoryError:
            tell("Error", "this needs more memory than there is. Use a smaller model or run.")
            sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(130)
