"""The base class of the settings models. It reports a mistake in one line."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from aiolobac.base.errors import SettingsError


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, or raise a `SettingsError` that names each wrong one."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise SettingsError("; ".join(map(cls._explain, error.errors()))) from None

    @classmethod
    def _explain(cls, error: Any) -> str:
        name = ".".join(str(part) for part in error["loc"] if part != "[key]")
        if error["type"] == "extra_forbidden":
            return cls._explain_unknown(*map(str, error["loc"]))
        reason: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if error["type"] == "missing":
            return f"{name}: must be given"
        if name == "secret":
            return f"{name}: {reason}"
        return f"{name}={error['input']!r}: {reason}" if name else reason

    @classmethod
    def _explain_unknown(cls, *path: str) -> str:
        known, prefix, key = cls.model_fields, "", path[-1]
        if len(path) > 1:
            if key in known:  # a line added at the end of a file lands in its last table
                return f"{key} is a node's setting; put it above [{path[0]}]"
            inner = known[path[0]].annotation
            known = getattr((*get_args(inner), inner)[0], "model_fields", {})
            prefix = f"{path[0]}."
        nearest = get_close_matches(key, known, n=1)
        hint = f" (did you mean {prefix + nearest[0]!r}?)" if nearest else ""
        return f"unknown setting {prefix + key!r}{hint}"
