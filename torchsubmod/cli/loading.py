"""The one loader of configs: TOML, checked against a pydantic model. A config is data, and can't run code."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from torchsubmod.cli.files.text import read_text
from torchsubmod.cli.messages import suggestion
from torchsubmod.errors import InputError


class Section(BaseModel):
    """A table of a config."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise _UnknownKey(key, f"is unknown. {suggestion(key, cls.model_fields)}")
        return table


class _UnknownKey(ValueError):
    pass


def _resolved(path: Any, info: ValidationInfo) -> Path:
    if not isinstance(path, str) or "\0" in path:
        raise ValueError("must be a path in quotes")
    folder = (info.context or {}).get("folder", Path())
    # A config that was written on Windows should work anywhere.
    spelled = path if (folder / path).exists() else path.replace("\\", "/")
    return (folder / Path(spelled).expanduser()).resolve()


#: Relative to the config.
File = Annotated[Path, BeforeValidator(_resolved)]
Count = Annotated[int, Field(ge=0)]
Positive = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0)]
Model = TypeVar("Model", bound=Section)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def parse_override(override: str) -> tuple[str, Any]:
    """key=value, where the value is TOML, or else plain text."""
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override} must read key=value, as in --set solver.time_limit=5.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text


def changed(table: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with new values at dotted keys. A number picks from a list, counting from 0."""
    table = copy.deepcopy(table)
    for key, value in changes.items():
        place: Any = table
        *way, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        try:
            for step in way:
                place = place[int(step)] if isinstance(place, list) else place.setdefault(step, {})
            place[int(last) if isinstance(place, list) else last] = value
        except (ValueError, IndexError, AttributeError, TypeError):
            raise InputError(f"The config has no place {key}. Lists count from 0, as in constraints.0.k.") from None
    return table


def validate(model: type[Model], table: dict[str, Any], path: Path) -> Model:
    try:
        return model.model_validate(table, context={"folder": path.parent})
    except ValidationError as failure:
        # Of the branches of a union, the one that got furthest tells most.
        error = max(failure.errors(), key=lambda error: len(list(_keys(table, error["loc"]))))
        raise InputError(f"{path}: {_explained(table, error)}") from None


def load(model: type[Model], path: Path, changes: Mapping[str, Any] | None = None) -> Model:
    return validate(model, changed(read_toml(path), changes or {}), path)


def _keys(table: Any, location: Sequence[str | int]) -> Iterator[str]:
    """The steps of pydantic's location that the user wrote. The others name the branches of unions."""
    for step in location:
        if (isinstance(table, dict) and step in table) or (isinstance(table, list) and isinstance(step, int)):
            table = table[step]  # type: ignore[index]
            yield str(step)


def _explained(table: dict[str, Any], error: Any) -> str:
    keys, context, kind = list(_keys(table, error["loc"])), error.get("ctx", {}), error["type"]
    if kind == "missing":
        return f"{'.'.join([*keys, error['loc'][-1]])} is missing."
    if isinstance(cause := context.get("error"), _UnknownKey):
        return f"{'.'.join([*keys, cause.args[0]])} {cause.args[1]}"
    if kind.startswith("union_tag"):
        place = ".".join([*keys, context["discriminator"].strip("'")])
        choices = re.findall(r"'(\w+)'", context.get("expected_tags", ""))
        return (
            f"{place} is {context['tag']!r}. {suggestion(context['tag'], choices)}"
            if choices
            else f"{place} is missing."
        )
    place = ".".join(keys) or "the config"
    if kind == "literal_error" and isinstance(error["input"], str):
        return f"{place} is {error['input']!r}. {suggestion(error['input'], re.findall(_QUOTED, context['expected']))}"
    if cause:
        return f"{place} {cause}."
    return f"{place} is {error['input']!r}, but {error['msg'].removeprefix('Input ')}."


_QUOTED = r"'([^']+)'"
