"""Writes the tables of case-file.md from the schema: python docs/make_case_file.py"""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from dsoflex.case.appraisal_settings import Price
from dsoflex.case.schema import Case
from dsoflex.core.settings import models_in
from dsoflex.timeseries import MeterFormat

PAGE = Path(__file__).parent / "reference" / "case-file.md"
MARK = "<!-- What follows is made by make_case_file.py. -->\n"
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page():
    """The written introduction of the page, followed by the generated tables."""
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    sections = "\n".join(_sections(Case, "", {Price}))
    return introduction + MARK + "\n" + sections


def _sections(model, title, documented):
    """The section of a model, then those of its nested models that are not yet `documented`."""
    documented.add(model)
    fields = dict(model.model_fields)
    description = _one_line(model.__doc__)
    if issubclass(model, MeterFormat):
        description += " It takes every setting in [Meter files](meter-files.md)."
        fields = {key: fields[key] for key in fields if key not in MeterFormat.model_fields}
    heading = f"## `{title}`" if title else "## Top level"
    lines = [heading, "", description, ""]
    rows = [_row(key, field) for key, field in fields.items() if key != "kind" or field.description]
    if rows:
        lines += ["| Key | Default | Meaning |", "|---|---|---|", *rows, ""]
    yield "\n".join(lines)
    for key, field in fields.items():
        path = f"{title.strip('[]')}.{key}".lstrip(".")
        headers = {dict: f"[{path}.NAME]", list: f"[[{path}]]"}
        nested_models = list(models_in(field.annotation))
        for nested in nested_models:
            header = headers.get(get_origin(field.annotation), f"[{path}]")
            if len(nested_models) > 1:
                header += f' kind = "{nested.model_fields["kind"].default}"'
            if nested not in documented:
                yield from _sections(nested, header, documented)


def _row(key, field):
    default = field.get_default(call_default_factory=True)
    if field.is_required():
        default_text = "required"
    elif isinstance(default, Price):
        default_text = f"`{default.value:g}`"
    elif (
        (isinstance(default, list) and default and isinstance(default[0], BaseModel))
        or default is None
        or isinstance(default, BaseModel)
        or default in ([], {})
    ):
        default_text = ""
    else:
        default_text = f"`{json.dumps(to_jsonable_python(default))}`"
    meaning = _one_line(field.description)
    choices = [f"`{choice}`" for choice in _choices(field.annotation)]
    unmentioned = [choice for choice in choices if choice not in meaning]
    if len(unmentioned) > 1:
        meaning += f" One of {', '.join(choices)}."
    bounds = [
        f"{sign} {getattr(rule, name):g}"
        for rule in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(rule, name)
    ]
    if bounds:
        meaning += f" ({', '.join(bounds)})"
    return f"| `{key}` | {default_text} | {meaning} |"


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for argument in get_args(annotation) for choice in _choices(argument)]


def _one_line(text):
    return " ".join((text or "").split())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
