"""Exceptions, and the checks of arguments that raise them."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable


class FesplitError(Exception):
    """Base of fesplit's exceptions. Each is raised on all ranks, with the same message."""


class InputError(FesplitError, ValueError):
    """The problem, an option or a file cannot be used as it stands."""


class SolveError(FesplitError, RuntimeError):
    """A run that had started could not go on."""


class FesplitWarning(UserWarning):
    """The run goes on, but fesplit changed or ignored something that it was given."""


def plainly(error: BaseException) -> str:
    """Return a library's message without its C++ signatures, or PETSc's without its stack."""
    message = str(error) or type(error).__name__
    if "incompatible function arguments" in message:
        return "DOLFINx was handed data of the wrong type; use float64 on one mesh throughout"
    lines = [
        line for line in message.splitlines() if "() at " not in line and "error code" not in line
    ]
    return " ".join(re.sub(r"^\[\d+\]", "", line).strip() for line in lines) or message


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the valid ones."""
    names = [str(item) for item in valid]
    if not names:
        return InputError(f"Unknown {kind} {name!r}: there are none.")
    folded = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")


def require_choice(kind: str, name: object, valid: Iterable[str]) -> None:
    """Raise an InputError unless `name` is one of `valid`."""
    names = list(valid)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names)


def require_number(name: str, value: object, *, positive: bool = False) -> None:
    """Raise an InputError unless `value` is a finite real number."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # type: ignore[arg-type]
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"`{name}` must be a {kind} number, not {value!r}.")
