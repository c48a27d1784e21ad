import numpy as np
import openpyxl
import pandas as pd
from support import fitted

import fsplbm
from fsplbm.io._results.result import Result
from fsplbm.io._results.tables import write_csv
from fsplbm.io._results.workbook import write_workbook


def test_headers_stay_text(tmp_path):
    table = pd.DataFrame({"=k": ["=1"], "{=k}": ["{=1}"], "a\rb": [np.inf], "-x": [-1.5]})
    write_csv(tmp_path / "table.csv", table)
    assert list(pd.read_csv(tmp_path / "table.csv")) == ["'=k", "{=k}", "a\rb", "'-x"]
    write_workbook(tmp_path / "tables.xlsx", {"modules": table})
    header, row = openpyxl.load_workbook(tmp_path / "tables.xlsx")["modules"].rows
    assert [cell.data_type for cell in header + row] == ["s"] * 7 + ["n"]
    assert [cell.value for cell in row] == ["=1", "{=1}", "inf", -1.5]


def test_sheets_can_be_read_by_a_person(tmp_path):
    adata = fitted("tissue")
    rng = np.random.default_rng(0)
    sets = {f"chance {i}": rng.choice(adata.var_names, 15, replace=False) for i in range(100)}
    own = "the genes of the second module, under a long name"
    fsplbm.tl.enrich(adata, sets | {own: fsplbm.get.module_genes(adata, "1")["gene"]})
    result = Result(adata, "fsplbm", None, None)
    tables = {name: result.table(name) for name in result.table_names}
    write_workbook(path := tmp_path / "tables.xlsx", tables)
    workbook = openpyxl.load_workbook(path)
    assert workbook.sheetnames == [*tables, "about"]
    for sheet in workbook:
        assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", sheet.dimensions)
    assert max(c.width for c in workbook["enrichment"].column_dimensions.values()) > len(own)
    terms = pd.read_excel(path, "enrichment", dtype={"module": str})
    assert list(terms) == list(tables["enrichment"])
    assert terms[terms["module"] == "1"]["term"].iloc[0] == own
    assert len(terms) < len(tables["enrichment"]) / 5
    about = pd.read_excel(path, "about", index_col="sheet")["holds"]
    assert f"enrichment.csv has all {len(tables['enrichment']):,} rows" in about["enrichment"]
    np.testing.assert_allclose(pd.read_excel(path, "blocks")["mean"], tables["blocks"]["mean"])
