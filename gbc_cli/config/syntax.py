"""YAML as people write it, turned into plain values under stated limits."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from gbc_cli.errors import InputError

MOST_BYTES = 256 * 1024
MOST_VALUES = 100_000
DEEPEST_NESTING = 16

Key = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


def parse_yaml(text: str, name: str) -> tuple[Any, dict[Key, int]]:
    """The document's value, and the line of each key in it."""
    text = without_tabs(text, name)
    try:
        documents = [node for node in yaml.compose_all(text, _Composer) if node.value != ""]
        if len(documents) > 1:
            raise _fault("a second document starts here; a config holds one", documents[1])
        builder = _Builder()
        return builder.build(documents[0], ()) if documents else None, builder.lines
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, name)) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not YAML: {str(error).splitlines()[0]}") from error


def parse_scalar(text: str) -> Any:
    """A number only if that loses nothing: the schema knows whether `007` is a folder or 7."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        try:
            if repr(number := kind(text)) == text and math.isfinite(number):
                return number
        except (ValueError, OverflowError):
            continue
    return text


def format_yaml(value: object) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=math.inf)


def without_tabs(text: str, name: str) -> str:
    """YAML forbids tabs, but their meaning is plain unless other lines indent with spaces."""
    # Text pasted from a web page has no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda run: " " * len(run[0]), text)
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ [ \t]*[^\s#]", text):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError(f"{name}, line {line}: indented with both tabs and spaces; use spaces")
    return re.sub(r"""(["'])\t\1|\t""", lambda tab: tab[0] if tab[1] else " " * 4, text)


def _fault(problem: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark)


def _explain(error: yaml.MarkedYAMLError, name: str) -> str:
    message = str(error.problem)
    if "escape" in message:
        message += "; put a Windows path in single quotes"
    elif "alias" in f"{error.context} {message}" and "limit" not in message:
        message += "; put a pattern that starts with * in quotes"
    elif "mapping values are not allowed" in message:
        message += (
            "; check the indentation, that a space follows each key's colon, "
            "and that any title above starts with #"
        )
    elif error.context and error.context_mark:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
    return f"{name}{line}: {message}"


_TOO_DEEP = f"nested deeper than the limit of {DEEPEST_NESTING} levels"


class _Composer(yaml.BaseLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            raise _fault(_TOO_DEEP, self.peek_event())
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


@dataclass
class _Builder:
    """Copies every alias out, so that an override changes one place, and counts as it goes."""

    lines: dict[Key, int] = field(default_factory=dict)
    count: int = 0

    def build(self, node: yaml.Node, key: Key, depth: int = 1) -> Any:
        self.count += 1
        if self.count > MOST_VALUES:
            raise _fault(f"expands beyond the limit of {MOST_VALUES} values", node)
        if depth > DEEPEST_NESTING:
            raise _fault(_TOO_DEEP, node)
        if not re.fullmatch(r"tag:yaml.org,2002:\w+", node.tag):
            raise _fault(f"the tag {node.tag} has no meaning in a config", node)
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else parse_scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, i), depth + 1) for i, item in enumerate(node.value)]
        return self._mapping(node, key, depth)

    def _mapping(self, node: yaml.Node, key: Key, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise _fault("a key must be a plain name", name)
            inner = (*key, name.value)
            if name.value in mapping:
                dotted = ".".join(map(str, inner))
                raise _fault(f"{dotted} was already given on line {self.lines[inner]}", name)
            self.lines[inner] = name.start_mark.line + 1
            mapping[name.value] = self.build(value, inner, depth + 1)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _fault("<< takes a mapping or a list of them", node)
            mapping = defaults | mapping
        return mapping


class _Dumper(yaml.SafeDumper):
    """Writes a list of numbers on one line, and no aliases."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        flat = not any(isinstance(item, dict) for item in sequence)
        return super().represent_sequence(tag, sequence, flat)
