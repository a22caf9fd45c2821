"""Imports run one way, as the table in docs/architecture.md says."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_a_folder_imports_only_from_lower_rows():
    table = re.findall(r"^\| (\d) \| (.+?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    rows = {folder: int(row) for row, cell in table for folder in re.findall(r"`(\w+)/`", cell)}
    upward = []
    for path in ROOT.glob("gateway/*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        imported = re.findall(r"^\s*(?:from|import) gateway\.(\w+)", path.read_text(), re.MULTILINE)
        upward += [(str(path), other) for other in imported if other != own and rows[other] >= rows[own]]
    assert len(rows) > 5
    assert upward == []
