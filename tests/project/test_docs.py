"""The Python blocks and gpu-mimo commands of each page run, in order, in one folder."""

import re
import shlex

import numpy as np
import pytest
from conftest import ROOT, require_package

from gpu_mimo import nr
from gpu_mimo._simulation import uplink

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_code_runs(page, command, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpu_mimo._cli.bench._SECONDS", 0)
    names = {}
    sent = uplink.send(np.random.default_rng(0), nr.Receiver([nr.User([0])], 4), 1, snr_db=25)
    sent.samples.tofile("uplink.cf32")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M):
        assert language in ("python", "sh", "csv"), "a block that nothing would run"
        if language == "python":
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
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
