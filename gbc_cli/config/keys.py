"""The schema seen as a tree of keys, for messages, the template and the reference."""

import difflib
import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic.fields import FieldInfo

from gbc_cli.config.fields import Section
from gbc_cli.config.schema import Config

# What other programs call the position of the rotation axis, with no separators.
_ROTATION_CENTRE = re.compile(
    r"(cent(re|er)(of)?rot(ation)?|rot(ation)?(axis|cent(re|er))|axisofrotation|cor)"
    r"(pos(ition)?|offset|shift|column)?x?"
    r"|(axis|cent(re|er))(pos(ition)?|offset|shift|column)|postalignment"
)
_ROTATION_CENTRE_ADVICE = (
    "did you mean geometry.detector.offset.horizontal? For an axis that is seen 3 columns to the "
    "right of the image's middle, it is -3 px. gbc align finds it"
)


def section_in(annotation: Any) -> type[Section] | None:
    """The section that a key holds, be it optional or one of a list."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def all_keys(section: type[Section] = Config, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key, each section ahead of its own keys."""
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if inner := section_in(field.annotation):
            yield from all_keys(inner, f"{prefix}{name}.")


def suggest_key(unknown: str) -> str:
    """Say what may have been meant: a key beside the unknown one, or its name elsewhere."""
    parent, _, name = unknown.rpartition(".")
    name = name.lower().replace("-", "_").replace(" ", "_")
    if _ROTATION_CENTRE.fullmatch(name.replace("_", "")):
        return _ROTATION_CENTRE_ADVICE
    known = [key.rpartition(".")[::2] for key, _ in all_keys()]
    siblings = [leaf for section, leaf in known if section == parent]

    def within(sections: list[tuple[str, str]], cutoff: float) -> list[str]:
        best = difflib.get_close_matches(name, [leaf for _, leaf in sections], 1, cutoff)
        return [f"{section}.{leaf}".lstrip(".") for section, leaf in sections if leaf in best]

    beside = [(parent, leaf) for leaf in siblings]
    found = within(beside, 0.8) or within(known, 1) or within(beside, 0.6) or within(known, 0.75)
    if not found:
        return f"the keys here are {', '.join(siblings)}"
    return f"did you mean {' or '.join(difflib.get_close_matches(unknown, found, 3, 0))}?"
