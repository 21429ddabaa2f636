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
    """Parse a document into its value, and the line of each key in it."""
    text = replace_tabs(text, name)
    try:
        documents = [node for node in yaml.compose_all(text, _Composer) if node.value != ""]
        if len(documents) > 1:
            raise _error("a second document starts here; a config holds one", documents[1])
        builder = _Builder()
        return builder.build(documents[0], ()) if documents else None, builder.lines
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, name)) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not YAML: {str(error).splitlines()[0]}") from error


def parse_scalar(text: str) -> Any:
    """Parse a word, as a number only if that loses nothing: `007` may be a folder's name."""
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


def replace_tabs(text: str, name: str) -> str:
    """Replace tabs, which YAML forbids, with spaces, unless other lines indent with spaces."""
    # Text pasted from a web page has no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda run: " " * len(run[0]), text)
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ [ \t]*[^\s#]", text):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError(f"{name}, line {line}: indented with both tabs and spaces; use spaces")
    return re.sub(r"""(["'])\t\1|\t""", lambda tab: tab[0] if tab[1] else " " * 4, text)


def _error(problem: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark)


def _explain(error: yaml.MarkedYAMLError, name: str) -> str:
    """Word a syntax error, with a hint at its usual cause."""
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
    """A reader of YAML nodes that limits their depth."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            raise _error(_TOO_DEEP, self.peek_event())
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


@dataclass
class _Builder:
    """A builder of plain values from YAML nodes, which limits their number.

    It copies every alias out, so that an override changes one place.
    """

    lines: dict[Key, int] = field(default_factory=dict)
    count: int = 0

    def build(self, node: yaml.Node, key: Key, depth: int = 1) -> Any:
        self.count += 1
        if self.count > MOST_VALUES:
            raise _error(f"expands beyond the limit of {MOST_VALUES} values", node)
        if depth > DEEPEST_NESTING:
            raise _error(_TOO_DEEP, node)
        if not re.fullmatch(r"tag:yaml.org,2002:\w+", node.tag):
            raise _error(f"the tag {node.tag} has no meaning in a config", node)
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
                raise _error("a key must be a plain name", name)
            inner = (*key, name.value)
            if name.value in mapping:
                dotted = ".".join(map(str, inner))
                raise _error(f"{dotted} was already given on line {self.lines[inner]}", name)
            self.lines[inner] = name.start_mark.line + 1
            mapping[name.value] = self.build(value, inner, depth + 1)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _error("<< takes a mapping or a list of them", node)
            mapping = defaults | mapping
        return mapping


class _Dumper(yaml.SafeDumper):
    """A writer of YAML that puts a list of numbers on one line, and uses no aliases."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        flat = not any(isinstance(item, dict) for item in sequence)
        return super().represent_sequence(tag, sequence, flat)
