"""The base of every table in a case file."""

from pydantic import BaseModel, ConfigDict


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
