"""The base of everything that users write in files, and how its faults are worded."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from dsoflex.errors import Fault, InputError, suggestion

Model = TypeVar("Model", bound=BaseModel)


class Settings(BaseModel):
    """Unknown keys, NaN and infinity are refused. A field's docstring is its documentation."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def checked(model: type[Model], data: object, file: object, context: Any = None) -> Model:
    """`data` as a `model`, or an InputError that lists every fault."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        faults = [
            Fault(str(file), _dotted(found["loc"]), _cause(model, found))
            for found in error.errors()
        ]
        raise InputError(faults) from None


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a type annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def _dotted(location: tuple[int | str, ...]) -> str:
    return ".".join(str(part) for part in location)


def _cause(model: type[BaseModel], found: Any) -> str:
    if found["type"] == "extra_forbidden":
        return "unknown key" + suggestion(str(found["loc"][-1]), _keys(model, found["loc"][:-1]))
    if found["type"] == "missing":
        return "is missing"
    if found["type"] == "value_error":
        return str(found["ctx"]["error"])
    if found["type"] in ("model_type", "dict_type"):
        return f"should be a table of settings, not {found['input']!r:.60}"
    cause = found["msg"].removeprefix("Input ")
    return (
        cause if isinstance(found["input"], list | dict) else f"{cause}, not {found['input']!r:.60}"
    )


def _keys(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The keys that are allowed at `location`."""
    models = [model]
    for part in location:
        fields = [m.model_fields[part] for m in models if part in m.model_fields]  # type: ignore[index]
        # List positions and dictionary keys name no field and leave the model as it is.
        models = [m for field in fields for m in models_in(field.annotation)] or models
    return [key for m in models for key in m.model_fields]
