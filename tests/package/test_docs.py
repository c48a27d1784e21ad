import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from fsplbm._messages import log

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: examples
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (examples := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run_and_draw(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.close()))
    request.addfinalizer(lambda: log.setLevel(0))
    code, namespace = "\n".join(PAGES[page]), {}
    if real := "datasets.dlpfc(" in code:
        shutil.copytree(request.getfixturevalue("real_data") / "genesets", ".", dirs_exist_ok=True)
    exec(code, namespace)
    found = namespace["adata"].obs
    if real:
        assert {"white matter", "layer 5"} <= set(found["fsplbm_name"])
        assert "T cells" not in set(found["fsplbm_name"])
    else:
        assert found["fsplbm_domain"].nunique() == 3
    assert shown
