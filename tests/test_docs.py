"""The docs and the shipped files stay true."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from gateway.config.loader import load

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    **{str(path.relative_to(ROOT)): path.read_text() for path in sorted(ROOT.glob("config/*.yaml"))},
    **{
        f"{page.name}#{number}": block
        for page in PAGES
        for number, block in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.DOTALL))
    },
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_is_a_good_file(name):
    text = EXAMPLES[name]
    if "routes:" not in text:
        text += "routes: {path: /, upstream: 'http://127.0.0.1:9000'}"
    variables = {variable: variable.ljust(32, "x") for variable in re.findall(r"\$\{(\w+)\}", text)}
    assert load(text.encode(), name, ROOT / "config", variables).config.routes


def test_the_reference_is_current():
    written = subprocess.run([sys.executable, ROOT / "docs/reference.py"], capture_output=True, text=True).stdout
    assert written == (ROOT / "docs/reference.md").read_text(), "run `make docs`"


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
