"""From TOML and YAML files to checked types, with errors that say what to change."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import yaml
from msgspec import inspect

from jitney.config import Config
from jitney.config.presets import PRESETS
from jitney.core.errors import InputError
from jitney.files.text import read_text

T = TypeVar("T")
LARGEST_MB = 1  # the parsers are slow
Tables = dict[str, Any]


def load_config(vehicle: str | Path, *overlays: Tables) -> Config:
    """Load the settings of a preset's name or a car.toml, with `overlays` merged over them."""
    tables = read_vehicle(vehicle)
    for overlay in overlays:
        tables = _merged(tables, overlay)
    return convert(tables, Config, f"{vehicle}{' with its settings' if any(overlays) else ''}")


def read_vehicle(vehicle: str | Path) -> Tables:
    """Give the tables of a preset's name or a car.toml, not yet validated."""
    return PRESETS[str(vehicle)] if str(vehicle) in PRESETS else _read_toml(Path(vehicle))


def overlaid(config: Config, tables: Tables) -> Config:
    """Give the settings with `tables` merged over them, validated again."""
    return convert(_merged(msgspec.to_builtins(config), tables), Config, "car.toml")


def read_yaml(path: Path) -> Tables:
    """Read a YAML file of keys and values, or raise an InputError that says what to mend."""
    try:
        tables = yaml.safe_load(read_text(path, LARGEST_MB).replace("\t", "  "))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it is not text"
        raise InputError(
            f"{path}{where}: not valid YAML ({problem}). Check the indents, colons and brackets."
        ) from None
    if not isinstance(tables, dict):
        raise InputError(f"{path} has no `key: value` lines. Check that it is the right file.")
    return tables


def convert(tables: Tables, kind: type[T], source: object) -> T:
    """Validate parsed tables as the type `kind`, or raise an InputError that names `source`."""
    try:
        return msgspec.convert(tables, kind, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_explain_error(str(error), kind)}") from None


def _read_toml(path: Path) -> Tables:
    """Parse a car.toml into tables, or raise an InputError that says what to mend."""
    if not path.suffix and not path.exists():
        raise InputError(f"{path} is neither a file nor a preset. Presets: {', '.join(PRESETS)}.")
    try:
        return tomllib.loads(read_text(path, LARGEST_MB))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write `key = value`, with words in "
            'straight "quotes" and a point in decimals.'
        ) from None


def _merged(base: Tables, overlay: Tables) -> Tables:
    """Merge nested tables recursively. Where both have a value, the overlay's wins."""
    merged = dict(base)
    for key, value in overlay.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged


def _explain_error(message: str, kind: type) -> str:
    """Reword msgspec's validation error in plain words, with the valid choices."""
    problem, _, location = message.partition(" - at `$")
    place = location.strip("`.")
    if place == "version" and problem.startswith("Invalid enum value"):
        return "it was written by a later Jitney. Upgrade Jitney."
    choices = _choices(inspect.type_info(kind), re.findall(r"[a-z_]+", place))
    if unknown := re.search(r"unknown field `(.*)`", problem, re.DOTALL):
        near = difflib.get_close_matches(unknown[1].lower(), choices, n=1)
        remedy = f"Did you mean `{near[0]}`?" if near else f"The keys are: {', '.join(choices)}."
        return f"unknown key `{unknown[1]}`{f' in {place}' if place else ''}. {remedy}"
    if missing := re.search(r"missing required field `(.*)`", problem):
        return f"`{missing[1]}` is missing{f' from {place}' if place else ''}. Add it."
    if problem.startswith("Invalid enum value"):
        value = problem.removeprefix("Invalid enum value ")
        return f"{place} cannot be {value}. Choose from: {', '.join(choices)}."
    words = {"float": "a number", "int": "a whole number", "str": "text", "bool": "true or false"}
    words |= {"array": "a list", "object": "a table", "null": "nothing"}
    plain = re.sub(r"`(\w+)[^`]*`", lambda name: words.get(name[1], name[1]), problem)
    remedy = ". Correct that value." if plain.startswith("Expected") else "."
    return f"{f'{place}: ' if place else ''}{plain[0].lower()}{plain[1:]}{remedy}"


def _choices(kind: inspect.Type, keys: list[str]) -> list[str]:
    """List the keys of the table, or the allowed values of the setting, at the path `keys`."""
    if isinstance(kind, inspect.UnionType):
        return [choice for member in kind.types for choice in _choices(member, keys)]
    if isinstance(kind, inspect.CollectionType):
        return _choices(kind.item_type, keys)
    if isinstance(kind, inspect.LiteralType):
        return [str(value) for value in kind.values]
    if not isinstance(kind, inspect.StructType):
        return []
    fields = {field.name: field.type for field in kind.fields}
    return _choices(fields[keys[0]], keys[1:]) if keys else list(fields)
