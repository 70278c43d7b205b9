"""The base of every table in a case file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from stackgrid.errors import hint


class Table(BaseModel):
    """A table whose keys are all known and whose numbers are all finite. A field's docstring is its reference text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            fields = cls.model_fields
            known = [field.alias or name for name, field in fields.items()]
            for key, value in given.items():
                if key not in known and key not in fields:
                    raise ValueError(f"{key!r} is not a known key. {hint(str(key), known)}")
                if isinstance(value, bool) and key in fields and fields[key].annotation in (int, float):
                    raise ValueError(f"{key} is {str(value).lower()}, but must be a number.")
        return given
