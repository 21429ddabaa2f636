import re
from pathlib import Path

import pytest

import gbc_cli
from gbc_cli.commands.init import init
from scripts import bootstrap


@pytest.mark.parametrize("example", ["demo", "tiny"])
def test_the_demo_names_the_pictures_of_its_tomogram(tmp_path, monkeypatch, capsys, example):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bootstrap, "ROOT", tmp_path)
    monkeypatch.setattr(bootstrap, "install", lambda: None)
    monkeypatch.setattr(bootstrap, "python", lambda *arguments: None)
    bootstrap.demo(example)
    init(config := tmp_path / "demo" / f"{example}.yaml", example=example)
    tomogram = gbc_cli.load_config(config).output.path
    named = [Path(name).absolute() for name in re.findall(r"\S+\.png", capsys.readouterr().out)]
    assert named == [Path(f"{tomogram}.{kind}.png") for kind in ("preview", "evaluation")]
