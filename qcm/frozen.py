"""The base of everything a user describes: immutable, validated, equal by value."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, ValidationError
from scipy import sparse

from qcm.printing import brief
from qcm.refusals import cause_of as cause_of
from qcm.refusals import reworded

if TYPE_CHECKING:
    # Type checkers would take the stored types of pydantic's fields for those of the arguments,
    # and so refuse the lists, expressions and positions that the validators accept.
    class BaseModel:
        model_fields: ClassVar[dict[str, Any]]

        def __init__(self, **fields: object) -> None: ...
else:
    from pydantic import BaseModel


class Frozen(BaseModel):
    """A pydantic model whose fields may hold dense and sparse arrays."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        defer_build=True,
    )
    _positional: ClassVar[bool] = False

    def __init__(self, *args: object, **fields: object) -> None:
        names = list(type(self).model_fields) if self._positional else []
        if len(args) > len(names) or fields.keys() & names[: len(args)]:
            kind, known = type(self).__name__, list(type(self).model_fields)
            how = "once each" if self._positional else "as keywords"
            if known and not self._positional:
                how += f", as in {kind}({known[0]}=...)"
            raise TypeError(
                f"{kind} takes its fields ({', '.join(known)}) {how}; got {len(args)} by position"
            )
        try:
            super().__init__(**dict(zip(names, args, strict=False)), **fields)
        except ValidationError as error:
            raise reworded(error, type(self).model_fields) from None

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except ValidationError as error:
            raise reworded(error, type(self).model_fields) from None

    def __delattr__(self, name: str) -> None:
        try:
            super().__delattr__(name)
        except ValidationError as error:
            raise reworded(error, type(self).model_fields) from None

    def __repr__(self) -> str:
        return brief(self)

    def __str__(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and same(fields_of(self), fields_of(other))

    def __hash__(self) -> int:
        scalars = (v for v in fields_of(self).values() if isinstance(v, int | float | str))
        return hash((type(self), *scalars))

    # Copies are validated anew, so nothing derived from the old fields survives in them.
    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), fields_of(self))

    def model_copy(self, *, update: Mapping[str, object] | None = None, deep: bool = False) -> Self:
        """A validated copy, with the fields in `update` replaced."""
        fields = deepcopy(fields_of(self)) if deep else fields_of(self)
        return type(self)(**{**fields, **(update or {})})

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return type(self)(**deepcopy(fields_of(self), memo))

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """The fields alone. Pydantic would add the cached properties to `dict(self)`."""
        return iter(fields_of(self).items())

    def copy(
        self,
        *,
        include: Collection[str] | None = None,
        exclude: Collection[str] | None = None,
        update: Mapping[str, object] | None = None,
        deep: bool = False,
    ) -> Self:
        """Pydantic's older name for `model_copy`. A field that is left out takes its default."""
        warnings.warn("copy is deprecated; use model_copy", DeprecationWarning, stacklevel=2)
        fields = {
            name: value
            for name, value in fields_of(self).items()
            if (include is None or name in include) and name not in (exclude or ())
        }
        return type(self)(**{**(deepcopy(fields) if deep else fields), **(update or {})})


def _rebuild(kind: type[Frozen], fields: dict[str, Any]) -> Frozen:
    return kind(**fields)


def fields_of(value: Any) -> dict[str, Any]:
    return {name: getattr(value, name) for name in type(value).model_fields}


def given_fields(value: Frozen) -> dict[str, Any]:
    """Return the fields that differ from their defaults."""
    return {
        name: getattr(value, name)
        for name, field in type(value).model_fields.items()
        if not same(getattr(value, name), field.get_default(call_default_factory=True))
    }


@brief.register
def _as_call(value: Frozen) -> str:
    fields = (f"{name}={brief(field)}" for name, field in given_fields(value).items())
    return f"{type(value).__name__}({', '.join(fields)})"


def same(a: Any, b: Any) -> bool:
    """Equality by value, through containers and arrays."""
    if sparse.issparse(a) and sparse.issparse(b):
        return bool(a.shape == b.shape and (a != b).nnz == 0)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if any(isinstance(v, np.ndarray) or sparse.issparse(v) for v in (a, b)):
        return False
    return bool(a == b)
