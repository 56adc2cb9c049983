"""The Python blocks and gpu-mimo commands of each page run, in order, in one folder."""

import re
import shlex

import pytest
from conftest import ROOT, require_package

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_code_runs(page, command, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    names = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M):
        if language == "python" and "dask_cuda" not in code:  # that needs several GPUs
            for package in re.findall(r"^(?:import|from) (torch|sionna|dask)", code, re.M):
                require_package(package)
            if "import cupy" in code:
                request.getfixturevalue("machine")
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^(?:gpu-mimo|\./run) (.*)", code.replace("\\\n", ""), re.M):
            words = shlex.split(line, comments=True)
            if words[0] not in ("test", "python") and "--scheduler" not in words:
                assert command(*words)


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
