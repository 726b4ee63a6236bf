"""Write docs/reference.md from the signatures and docstrings of the public names.

python -m docs.reference
"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qcm
import qcm.qutip

PAGE = Path(__file__).with_suffix(".md")

_RESULTS = qcm.Result, qcm.SweepResult, qcm.OptimizeResult, qcm.FloquetResult, qcm.qutip.Comparison
_RESULTS += (qcm.SteadyStateResult, qcm.TrajectoryResult)
# Pydantic puts these on each class; the last three only in older versions.
_PYDANTIC = {
    "copy",
    "model_construct",
    "model_config",
    "model_fields",
    "model_computed_fields",
    "model_post_init",
}
_INTRODUCTION = """# Reference

`make reference` writes this page from the docstrings. Every name here keeps working in later
releases. A member that several classes share is described at the first. Models,
coefficients, objectives and schemes are frozen, and `model_copy(update={...})` gives a validated
copy with other fields."""


def signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def fields(kind: Any) -> str:
    names = (
        name if field.is_required() else f"{name}={field.get_default(call_default_factory=True)!r}"
        for name, field in kind.model_fields.items()
    )
    return f"({'' if kind._positional else '*, '}{', '.join(names)})"


def members(kind: type) -> dict[str, Any]:
    own = (base for base in kind.__mro__ if base.__module__.startswith("qcm"))
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    return {name: getattr(kind, name) for name in sorted(names - _PYDANTIC)}


def public() -> Iterator[tuple[str, str, Any]]:
    """(name, signature, object) of every function, class and member. Users construct no result."""
    for module in (qcm, qcm.qutip):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if hasattr(value, "model_fields"):
                yield name, fields(value), value
            elif value in _RESULTS or (inspect.isclass(value) and issubclass(value, Warning)):
                yield name, "", value
            else:
                yield name, signature(value), value
            for key, member in (members(value) if inspect.isclass(value) else {}).items():
                yield f"{name}.{key}", signature(member) if callable(member) else "", member


def markdown(value: Any) -> str:
    """Its docstring, with each section of named entries as a list."""

    def listed(section: re.Match[str]) -> str:
        entries = re.sub(r"^ {4}(\w[\w, *]*):", r"- `\1`:", section[2], flags=re.M)
        return f"{section[1]}:\n\n" + re.sub(r"^ +", "  ", entries, flags=re.M)

    text = inspect.cleandoc(value.__doc__) + "\n"
    return re.sub(r"^(\w+):\n((?: {4}.*\n)+)", listed, text, flags=re.M).strip()


def page() -> str:
    parts, described, owner = [_INTRODUCTION], dict[tuple[str, str], str](), "?"
    shared = dict[str, list[str]]()
    for name, arguments, value in public():
        if not name.startswith(owner + "."):
            owner, shared = name, {}
            parts.append(f"## {name}\n\n" + f"`{name}{arguments}`\n\n" * bool(arguments))
            parts[-1] += markdown(value)
            place, heading = len(parts) - 1, parts[-1]
            continue
        member = name.removeprefix(owner + ".")
        if member == "model_copy":
            continue
        first = described.setdefault((member, value.__doc__), owner)
        if first == owner:
            arguments = re.sub(r"self(, /)?(, )?", "", arguments)
            parts.append(f"**`{member}{arguments}`** {markdown(value)}")
        else:
            shared.setdefault(first, []).append(f"`{member}`")
            also = (f"{', '.join(names)} (see `{kind}`)" for kind, names in shared.items())
            parts[place] = f"{heading}\n\nIt has {'; '.join(also)}."
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
