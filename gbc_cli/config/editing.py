"""A config's text with other settings in it, and its comments and layout kept."""

import io
import logging
import warnings
from contextlib import suppress
from typing import Any

from gbc_cli.config.syntax import format_yaml, parse_yaml, replace_tabs
from gbc_cli.errors import InputError

log = logging.getLogger(__name__)


def edit_config_text(text: str, settings: dict[str, Any], name: str) -> str:
    """Rewrite `text` so that it holds `settings`. `name` is the file's, for messages."""
    from ruamel.yaml import YAMLError

    # Another parser does the editing, so the result counts only if ours reads it as intended.
    with suppress(YAMLError, InputError, ValueError), warnings.catch_warnings(action="ignore"):
        result = _round_trip(replace_tabs(text, name), parse_yaml(text, name)[0] or {}, settings)
        if parse_yaml(result, name)[0] == settings:
            return result
    if "#" in text:
        log.warning("the comments of %s could not be kept in the new config", name)
    return format_yaml(settings)


def _round_trip(text: str, old: dict[str, Any], new: dict[str, Any]) -> str:
    from ruamel.yaml import YAML

    yaml, result = YAML(), io.StringIO()
    yaml.preserve_quotes, yaml.width = True, 10_000
    yaml.indent(mapping=2, sequence=4, offset=2)
    document = yaml.load(text)
    if document is None:  # comments alone
        return f"{text.rstrip()}\n{format_yaml(new)}"

    def update(node: Any, old: dict[str, Any], new: dict[str, Any]) -> None:
        for key in old.keys() - new.keys():
            node.pop(key, None)
        for key, value in new.items():
            if isinstance(value, dict) and isinstance(old.get(key), dict) and old[key] != value:
                if node[key].anchor.value:  # an alias of it must keep the old values
                    node[key] = node[key].copy()
                    node[key].yaml_set_anchor(None)
                update(node[key], old[key], value)
            elif key not in old or old[key] != value:
                node[key] = yaml.load(format_yaml({"value": value}))["value"]

    update(document, old, new)
    yaml.dump(document, result)
    return result.getvalue()
