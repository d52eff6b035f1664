"""Workbooks, PLINK genotypes and R data, whole and damaged."""

import gzip
import sys
import zipfile
from pathlib import Path

import bed_reader
import numpy as np
import openpyxl
import pandas as pd
import pytest
from small_table import IDS, N, X, Y, loaded

import torchmetro as tm

SAVED = Path(__file__).parents[3] / "shared" / "data" / "as_saved"


def workbook(path="book.xlsx"):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"note": ["read me"] * 2000}).to_excel(writer, sheet_name="Notes", index=False)
        X.assign(y=Y).mask(np.eye(N, 6, dtype=bool)).to_excel(
            writer, sheet_name="Data", index=False, startrow=2, startcol=1
        )
        writer.sheets["Data"]["B1"] = "Study of 2024"
        pd.concat([IDS, Y], axis=1).to_excel(writer, sheet_name="Outcome", index=False)


def test_a_sheet_reads_like_text(run):
    workbook()
    X.assign(y=Y).mask(np.eye(N, 6, dtype=bool)).to_csv("data.csv", index=False)
    for command in ("select book.xlsx --target y", "select book.xlsx --target y --sheet data"):
        pd.testing.assert_frame_equal(loaded(command).X, loaded("select data.csv --target y").X)
    assert loaded(
        "select book.xlsx --sheet Data --outcome book.xlsx --outcome-sheet Outcome --target y"
    ).y.equals(Y)
    assert "one of 'Notes', 'Data', 'Outcome'" in run("fit book.xlsx --sheet Sheet1 -o model.tm", 1)
    assert "--sheet is for Excel" in run("fit data.csv --sheet Data -o model.tm", 1)
    X.assign(day=pd.Timestamp("2024-01-31")).to_excel("dated.xlsx", index=False)
    assert "'day', a date" in run("fit dated.xlsx -o model.tm", 1)


def rewritten(change):
    with zipfile.ZipFile("book.xlsx") as old, zipfile.ZipFile("bad.xlsx", "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet2.xml") else old.read(name))


def far_cell():
    book = openpyxl.Workbook()
    for row in range(1, 1001):
        book.active.cell(row, 1, row)
    book.active["XFD1000"] = 1
    book.save("bad.xlsx")


DAMAGE = {
    "cut short": (lambda: Path("bad.xlsx").write_bytes(Path("book.xlsx").read_bytes()[:-99]), "damaged"),
    "broken sheet": (lambda: rewritten(lambda xml: xml[: len(xml) // 2]), "damaged"),
    "padding": (lambda: rewritten(lambda xml: xml + b" " * 2**25), "past the limits"),
    "far row": (
        lambda: rewritten(lambda xml: xml.replace(b'<row r="9"', b'<row r="4000000000"')),
        "past the limits",
    ),
    "far cell": (far_cell, "past the limits"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_bad_workbook_is_refused(run, name):
    workbook()
    DAMAGE[name][0]()
    assert DAMAGE[name][1] in run("select bad.xlsx --target y -o out.csv", 1)


@pytest.fixture
def calls(run):
    values = (
        (tm.GaussianChain([0.7] * 11).sample(N + 1, seed=0).numpy()[..., None] > [0, 1]).sum(2).astype(float)
    )
    values[np.random.default_rng(0).random(values.shape) < 0.02] = np.nan
    names = {"iid": [f"p{i}" for i in range(N + 1)], "sid": [".", ".", *(f"rs{j}" for j in range(10))]}
    bed_reader.to_bed(
        "g.bed",
        values,
        {**names, "bp_position": range(1, 13), "pheno": np.nan_to_num(values[:, 5] + 0.5, nan=-9)},
    )
    return values


def test_plink_knockoffs_are_written_as_genotypes(run, calls, monkeypatch):
    monkeypatch.setattr("torchmetro.files.plink._PIECE_CELLS", 16 * 50)
    run("fit g.bed -o model.tm --max-width 1")
    run("sample g.bed --model model.tm -o k.bed --missing hold --seed 0 --shard-rows 37")
    model = tm.load("model.tm")
    assert model.names[:3] == ("0:1", "0:2", "rs0")
    np.testing.assert_array_equal(
        bed_reader.open_bed("k.bed").read(), tm.Metro(model).sample(calls, 0, missing="hold")
    )
    assert all(Path(f"k.{end}").read_text() == Path(f"g.{end}").read_text() for end in ("bim", "fam"))
    run("sample g.bed -o less.bed --missing hold --drop rs0 --keep rs1 --seed 0")
    less = bed_reader.open_bed("less.bed")
    assert "rs0" not in less.sid and np.array_equal(less.read()[:, 2], calls[:, 3], equal_nan=True)


def test_plink_outcomes(run, calls):
    np.testing.assert_array_equal(loaded("select g --target phenotype").y, calls[:, 5] + 0.5)
    lines = [f"0 p{i} {-9 if i == 4 else i / 7}" for i in reversed(range(N + 1))]
    for header in ([], ["FID IID height"]):
        Path("pheno.txt").write_text("\n".join(header + lines))
        y = loaded("select g.bed --outcome pheno.txt").y
        np.testing.assert_array_equal(y, np.where(y.index == 4, np.nan, y.index / 7))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda: Path("g.bed").write_bytes(Path("g.bed").read_bytes()[:-1]), "cut short"),
        (lambda: Path("g.bed").write_text("chr1\t1\t9\n"), "not a PLINK 1"),
        (lambda: Path("g.fam").unlink(), "needs g.fam"),
        (lambda: Path("g.bim").write_text("1 rs1 0\n"), "line 1, has 3 fields"),
    ],
)
def test_a_bad_bed_is_refused(run, calls, damage, cause):
    damage()
    assert cause in run("sample g.bed -o k.bed --missing hold", 1)


@pytest.mark.parametrize("output", ["g.bed", "g.fam"])
def test_no_part_of_the_input_is_replaced(run, calls, output):
    assert "also an input" in run(f"fit g -o {output}", 1)


def test_a_table_beyond_the_memory_is_refused_unread(run, calls, monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda _: 100)
    assert "would not fit" in run("select g.bed --target phenotype", 1)


def test_a_missing_extra_is_one_line(run, calls, monkeypatch):
    workbook()
    for module in ("openpyxl", "bed_reader"):
        monkeypatch.setitem(sys.modules, module, None)
    assert run("fit book.xlsx -o m.tm", 1).endswith("pip install 'torchmetro[excel]'")
    assert run("fit g.bed -o m.tm", 1).endswith("pip install 'torchmetro[plink]'")


@pytest.mark.parametrize(
    ("start", "line"), [(b"RDX3\nX\n", 'get(load("d.rda")[1])'), (b"X\n\0\0\0\3", 'readRDS("d.rda")')]
)
def test_r_data_is_named_with_the_line_that_converts_it(run, start, line):
    Path("d.rda").write_bytes(gzip.compress(start + bytes(20)))
    assert run("fit d.rda -o m.tm", 1).endswith(f"""Rscript -e 'write.csv({line}, "d.csv")'""")


@pytest.mark.skipif(not SAVED.exists(), reason="needs the shared data")
@pytest.mark.parametrize(
    ("command", "shape"),
    [
        ("GastricCancer_NMR.xlsx --target Class --drop Idx SampleID", (140, 150)),
        ("covid/Proteomics.csv --outcome covid/Mild&ModVsSevere.csv", (68, 1463)),
        ("oral/W.csv --outcome oral/y.csv", (280, 98)),
        ("bfi.csv --target education", (2800, 27)),
        ("plink/example_chr22.bed --outcome plink/phenotypes.tab --target y", (1000, 1000)),
    ],
)
def test_real_files_load(monkeypatch, command, shape):
    monkeypatch.chdir(SAVED)
    data = loaded(f"select {command}")
    assert data.X.shape == shape and len(data.y) == shape[0]
