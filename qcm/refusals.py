"""The error for a field that is refused: it names the field, what was expected and what came.

Pydantic checks the fields of models. Its own message speaks of types and links to its website,
which does not help a physicist. Programs may catch its `ValidationError` and read `errors()`, so
the error here is a subclass that keeps all that, and changes only the text.
"""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from qcm.printing import brief

Fault = Mapping[str, Any]  # one entry of `ValidationError.errors()`

_MOST_FAULTS = 5  # in one message; a long list may have a fault in every entry
# What each of pydantic's kinds of fault expected, where its own words would be obscure.
_EXPECTED = {
    "greater_than": "a number greater than {gt}",
    "greater_than_equal": "a number greater than or equal to {ge}",
    "less_than": "a number less than {lt}",
    "less_than_equal": "a number less than or equal to {le}",
    "bool_parsing": "True or False",
    "bool_type": "True or False",
    "callable_type": "a function",
    "dict_type": "a dict of name → value",
    "list_type": "a list",
    "model_type": "an instance of {class_name}",
    "string_too_short": "text that is not empty",
    "string_type": "text",
    "too_long": "a list of at most {max_length}",
    "too_short": "a list of at least {min_length}",
    "tuple_type": "a list",
}
# What one entry of these fields must be. Pydantic knows only that it is a tuple.
_ENTRIES = {"drives": 'a pair (profile, coefficient), as in drives=[("x", "cos(t)")]'}


class FieldError(ValidationError):
    """Some fields of a model, a coefficient or another description are wrong."""

    known: Collection[str] = ()  # the fields that the description has

    def __str__(self) -> str:
        faults = self.errors()
        lines = [f"{self.title}: {_sentence(fault, self.known)}" for fault in faults[:_MOST_FAULTS]]
        if len(faults) > _MOST_FAULTS:
            lines.append(f"and {len(faults) - _MOST_FAULTS} more")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep `known`, so that the text is the same when the error comes from another process."""
        return *super().__reduce__()[:2], vars(self)


def reworded(error: ValidationError, known: Collection[str]) -> ValidationError:
    """Return the same faults as a `FieldError`. `known` are the names of the fields."""
    faults: Any = error.errors()
    try:
        plain = FieldError.from_exception_data(error.title, faults, hide_input=True)
    except KeyError:  # A user's subclass has raised a kind of fault of its own.
        return error
    plain.known = tuple(known)
    return plain


def cause_of(error: Exception) -> Exception:
    """Return the first fault alone and without the class's name, for use in another message."""
    if not isinstance(error, ValidationError):
        return error
    first = error.errors()[0]
    if not first["loc"] and "error" in first.get("ctx", {}):
        return first["ctx"]["error"]
    return ValueError(_sentence(first, getattr(error, "known", ())))


def place_of(fault: Fault, within: str = "") -> str:
    """Return the field at fault as one would write it, such as `drives[0][1]`."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    return (within + "".join(parts)).lstrip(".")


def complaint(fault: Fault, known: Collection[str] = ()) -> str:
    """Say what is wrong with a field, without naming it."""
    kind, context = fault["type"], fault.get("ctx", {})
    if "error" in context and isinstance(context["error"], Exception):
        text = str(context["error"])
        if fault["loc"]:  # The checks of numbers call any field "value".
            text = text.removeprefix("value: ").removeprefix(f"{fault['loc'][-1]}: ")
        lacks_value = fault["loc"] and text.startswith("expected") and "got" not in text
        return f"{text}; got {brief(fault['input'])}" if lacks_value else text
    if kind == "missing":
        is_entry = isinstance(fault["loc"][-1], int)
        return f"missing from {brief(fault['input'])}" if is_entry else "missing; it has no default"
    if kind == "frozen_instance":
        return "it is frozen; model_copy(update={...}) makes a copy with other fields"
    if kind == "extra_forbidden":
        known = known if len(fault["loc"]) == 1 else ()
        if close := get_close_matches(str(fault["loc"][-1]), list(known), 1):
            return f"no such field; did you mean {close[0]!r}?"
        return "no such field" + f"; expected one of {', '.join(known)}" * bool(known)
    if kind == "tuple_type" and len(fault["loc"]) == 2 and fault["loc"][0] in _ENTRIES:
        text = f"expected {_ENTRIES[fault['loc'][0]]}"
    elif kind in _EXPECTED:
        limits = {k: f"{v:g}" if isinstance(v, float) else v for k, v in context.items()}
        text = f"expected {_EXPECTED[kind].format_map(limits)}"
    else:
        text = fault["msg"].replace("Input should be", "expected")
    return f"{text}, got {brief(fault['input'])}"


def _sentence(fault: Fault, known: Collection[str]) -> str:
    place, text = place_of(fault), complaint(fault, known)
    return f"{place}: {text}" if place and not text.startswith(f"{place} ") else text
