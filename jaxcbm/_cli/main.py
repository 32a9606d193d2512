"""The entry point: runs a command, and turns a user's mistake into one message."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from .._core.errors import CalibrationError, SimulationError, SimulationWarning, Status
from . import (
    calibrate_command,
    fit_command,
    report_commands,
    run_commands,
    selftest,
    study_commands,
)
from .arguments import parser
from .cluster import NotJoined

# The exit codes.
FAILED = 1
MISTAKE = 2
INTERRUPTED = 130

BAD_PATHS = (
    FileNotFoundError | FileExistsError | IsADirectoryError | NotADirectoryError | PermissionError
)

COMMANDS = {
    "run": run_commands.run,
    "resume": run_commands.resume,
    "calibrate": calibrate_command.calibrate,
    "sweep": study_commands.sweep,
    "sensitivity": study_commands.sensitivity,
    "optimize": study_commands.optimize,
    "fit": fit_command.fit,
    "info": report_commands.info,
    "selftest": selftest.selftest,
    "export": report_commands.export,
    "plot": report_commands.plot,
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        # A type's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", SimulationWarning)
        warnings.showwarning = _show_warning
        try:
            return COMMANDS[args.command](args)
        except KeyboardInterrupt as interrupt:
            return _say(
                ". ".join(["interrupted", *getattr(interrupt, "__notes__", ())]), INTERRUPTED
            )
        except NotJoined as error:
            by_user = isinstance(error.__cause__, KeyboardInterrupt)
            os._exit(_say(str(error), INTERRUPTED if by_user else FAILED))
        except CalibrationError as error:
            return _say(str(error), FAILED)
        except BrokenPipeError:
            return FAILED
        except SimulationError as error:
            text = " ".join([str(error), *getattr(error, "__notes__", ())])
            return _say(text, INTERRUPTED if error.status == Status.INTERRUPTED else FAILED)
        except OSError as error:
            text = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            return _say(text, MISTAKE if isinstance(error, BAD_PATHS) else FAILED)
        except (
            ValueError,
            TypeError,
            MemoryError,
            ImportError,
            jax.errors.JaxRuntimeError,
        ) as error:
            if jax.distributed.is_initialized() and _is_lost_connection(error):
                _say(
                    "another process has died or is out of reach. Continue from the last "
                    "checkpoint with `jaxcbm resume`",
                    FAILED,
                )
                os._exit(FAILED)  # a normal exit would wait for that process
            return _say(
                str(error), FAILED if isinstance(error, jax.errors.JaxRuntimeError) else MISTAKE
            )


def _is_lost_connection(error: Exception) -> bool:
    return any(
        word in str(error).lower() for word in ("gloo", "nccl", "connection", "coordination")
    )


def _say(text: str, code: int) -> int:
    print(f"jaxcbm: {text}", file=sys.stderr, flush=True)
    return code


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Stands in for `warnings.showwarning`, since a place in the code is of no use here."""
    print(f"jaxcbm: warning: {message}", file=sys.stderr)
