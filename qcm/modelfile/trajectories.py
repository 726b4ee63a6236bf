"""The table [trajectories], as the arguments of that function."""

from typing import Any

from pydantic import Field, StrictBool

from qcm.coefficients.fields import Whole
from qcm.frozen import Frozen, fields_of
from qcm.modelfile.tables import build
from qcm.models.base import Model
from qcm.models.lindblad import Lindblad


class _Trajectories(Frozen):
    count: Whole = Field(default=500, ge=1)
    seed: Whole | None = Field(default=None, ge=0)
    keep: StrictBool = False


def read_trajectories(table: Any, model: Model, options: dict[str, Any]) -> dict[str, Any]:
    given = build(_Trajectories, table, "trajectories")
    if not isinstance(model, Lindblad):
        raise ValueError('trajectories: they need a model with jumps, of the kind "lindblad"')
    if "store" in options:
        raise ValueError("options.store: trajectories store no states; see trajectories.keep")
    return dict(fields_of(given))
