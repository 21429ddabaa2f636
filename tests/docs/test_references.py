"""Whatever the docs point at exists: pages, anchors, pictures, flags, config keys and code."""

import re
from pathlib import Path

import pytest
import typer
import yaml

from gbc_cli.cli.app import app
from gbc_cli.config.keys import all_keys

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

KEYS = {key for key, _ in all_keys()}
SECTIONS = {key.rpartition(".")[0] for key in KEYS} - {""}
FILE_TYPES = ("csv", "geom", "h5", "png", "py", "tif", "txt", "yaml")
FLAGS = {
    name: {flag for parameter in command.params for flag in parameter.opts}
    for name, command in typer.main.get_command(app).commands.items()
}

for_each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read_prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def find_blocks(page, language):
    blocks = FENCED.findall(page.read_text(encoding="utf-8"))
    return [text for kind, text in blocks if kind == language]


def find_inline_code(page):
    return re.findall(r"`([^`]+)`", read_prose(page))


def find_links(page):
    return [link for link in re.findall(r"]\(([^)]+)\)", read_prose(page)) if "://" not in link]


def find_anchors(page):
    """The anchors that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.*)", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def list_keys(mapping, prefix=""):
    for name, value in mapping.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from list_keys(value, f"{prefix}{name}.")


@for_each_page
def test_links_resolve(page):
    for link in find_links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in find_anchors(target), link


def test_every_page_and_picture_is_linked_to():
    linked = {
        (page.parent / link.partition("#")[0]).resolve()
        for page in PAGES
        for link in find_links(page)
    }
    assert {*ROOT.glob("docs/*.md"), *ROOT.glob("docs/images/*")} <= linked


def test_the_code_cites_only_pages_that_exist():
    for pattern in ("gbc_cli/**/*.py", "scripts/**/*.py", "tests/**/*.py", "configs/*.yaml"):
        for path in ROOT.glob(pattern):
            for cited in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8")):
                assert (ROOT / cited).exists(), f"{path} cites {cited}"


@for_each_page
def test_commands_and_flags_exist(page):
    lines = "".join(find_blocks(page, "sh")).splitlines()
    for code in [*lines, *find_inline_code(page)]:
        if called := re.search(r"(?<!\S)gbc ([a-z]+)(.*)", code, re.DOTALL):
            assert called[1] in FLAGS, code
            assert set(re.findall(r"--[a-z-]+", called[2])) <= FLAGS[called[1]], code
        elif code.startswith("--"):
            assert any(code.split()[0] in flags for flags in FLAGS.values()), code


@for_each_page
def test_dotted_keys_exist(page):
    """A key may be named from any of its sections on, as `refine.passes` is."""
    known = {key.split(".", skip)[-1] for key in KEYS for skip in range(key.count(".") + 1)}
    starts = {section.rpartition(".")[2] for section in SECTIONS}
    for code in [*find_blocks(page, "sh"), *find_inline_code(page)]:
        for name in re.findall(r"(?<![\w./-])[a-z_]+(?:\.[a-z_0-9]+)+", code):
            first, *_, last = name.split(".")
            if first in starts and last not in FILE_TYPES:
                assert name in known


@for_each_page
def test_yaml_blocks_have_known_keys(page):
    for block in find_blocks(page, "yaml"):
        assert set(list_keys(yaml.safe_load(block))) <= KEYS


@for_each_page
def test_paths_and_the_names_before_them_exist(page):
    """In "`Worker.run` (`jobs/engine.py`)", that file must define both names."""
    paths = [code for code in find_inline_code(page) if re.fullmatch(r"[\w/]+/\w+\.(py|sh)", code)]
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "gbc_cli" / path).exists(), path
    for dotted, path in re.findall(r"`([\w.]+)`\s+\(`([\w/]+\.py)`\)", read_prose(page)):
        source = (ROOT / "gbc_cli" / path).read_text(encoding="utf-8")
        for name in dotted.split("."):
            assert re.search(rf"(def|class) {name}\b|^{name}\b", source, re.MULTILINE), dotted
