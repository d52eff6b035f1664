"""Files as people have them: blanks, a second file, workbooks and PLINK, and every problem told at once."""

import gzip
import re
import shlex
import sys
import zipfile
from pathlib import Path

import bed_reader
import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchmetro as tm
from torchmetro.cli import main
from torchmetro.cli.arguments import build_parser
from torchmetro.cli.loading import load, open_data

N = 120
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 4)).round(3), columns=list("abcd")).assign(
    city=RNG.choice(["Bern", "Rome"], N)
)
Y = (X.a + X.b + RNG.normal(size=N) / 4).round(3).rename("y")
IDS = pd.Series([f"P{i:03}" for i in range(N)], name="patient")
ORDER = RNG.permutation(N)
SAVED = Path(__file__).parents[3] / "shared" / "data" / "as_saved"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        before = set(Path().iterdir())
        assert main(shlex.split(command)) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        if status:
            assert set(Path().iterdir()) == before and printed.err.count("torchmetro: error:") == 1
            return printed.err.splitlines()[-1]
        return " ".join((printed.out + printed.err).split())

    return run


def loaded(command):
    arguments = build_parser().parse_args(shlex.split(command))
    return load(open_data(arguments), arguments)


def suggested(error):
    return error.partition("This would run: torchmetro ")[2]


def test_one_run_lists_every_problem_and_the_command_that_passes(run):
    odd = {
        "patient": IDS,
        "day": "2024-01-31",
        "my weight": ["NA", "Mixed/unknown", *range(N - 2)],
        "-ratio": [np.inf, *X.a[1:]],
        "row": range(N),
    }
    X.assign(y=Y, **odd).mask(np.eye(N, 11, dtype=bool) & (np.arange(11) < 5)).to_csv("data.csv", index=False)
    error = run("select data.csv --target y --copies 10 --seed 0", 1)
    assert (
        all(f"column {name!r}" in error for name in odd)
        and "'Mixed/unknown'" in error
        and "decimal" not in error
    )
    assert re.search(r"of 5 columns.* 5 cell\(s\) of X were missing", run(suggested(error)))

    error = run("sample data.csv -o out.csv --seed 0", 1)
    assert error.endswith("--missing hold") and "--keep" in suggested(error)
    run(suggested(error))
    before, after = pd.read_csv("data.csv"), pd.read_csv("out.csv").rename(columns={"'-ratio": "-ratio"})
    assert after.isna().equals(before.isna()) and after.patient.equals(before.patient)


@pytest.mark.parametrize("suffix", ["csv", "txt", "parquet", "npy"])
def test_held_blanks_stream_as_the_library_holds_them(run, suffix):
    holed = X[["a", "b"]].assign(k=pd.array(np.arange(N) % 3, "Int64"), flag=pd.array(X.c > 0, "boolean"))
    holed = holed.mask((np.arange(N) > 70)[:, None] & (RNG.random(holed.shape) < 0.2))
    holed.to_csv("data.txt", index=False, sep=" ", na_rep="NA")
    run("fit data.txt -o model.tm --max-width 1")
    assert "--missing hold" in run(f"sample data.txt --model model.tm -o out.{suffix}", 1)
    run(f"sample data.txt --model model.tm -o out.{suffix} --missing hold --seed 0 --shard-rows 32")
    readers = {
        "npy": np.load,
        "parquet": pd.read_parquet,
        "csv": pd.read_csv,
        "txt": lambda path: pd.read_csv(path, sep=" "),
    }
    expected = tm.Metro(tm.load("model.tm")).sample(holed, 0, missing="hold")
    np.testing.assert_allclose(
        pd.DataFrame(readers[suffix](f"out.{suffix}")).astype(float), expected.astype(float)
    )


def test_na_is_missing_in_an_outcome_and_wherever_the_numbers_use_it(run):
    labels = np.where(np.arange(N) < 7, "NA", np.where(Y > 0, "ill", "well"))
    X.assign(y=labels, city=X.city.mask(X.index == 9, "NA")).to_csv("data.csv", index=False)
    assert re.search(
        r"read as classes.*7 row\(s\) had no outcome", run("select data.csv --target y -q --copies 5")
    )
    assert set(loaded("select data.csv --target y").X.city) == {"Bern", "Rome", "NA"}
    assert loaded("select data.csv --target y --missing auto").X.city.isna().sum() == 1
    X.mask(np.eye(N, 5, dtype=bool)).to_csv("r.csv", index=False, na_rep="NA")
    assert loaded("fit r.csv -o model.tm").X.isna().sum().tolist() == [1] * 5


def shuffled(frame):
    return frame.iloc[ORDER]


def with_y(**columns):
    return lambda: shuffled(Y.to_frame().assign(**columns))


VISITS = {"subject": X.index // 3, "visit": X.index % 3}
JOINS = {
    "subject and visit": (lambda: X.assign(**VISITS), with_y(**VISITS), {}, {}, "on 'subject' and 'visit'"),
    "other names": (
        lambda: X.assign(patient_id=X.index + 1001),
        with_y(subject=X.index + 1001),
        {},
        {},
        "on 'patient_id' against",
    ),
    "other spelling": (
        lambda: X.assign(sample_id=IDS),
        with_y(SampleID=IDS.str.replace("P", "p-")),
        {},
        {},
        "on 'sample_id'",
    ),
    "behind a counter": (
        lambda: X.assign(who=IDS),
        lambda: with_y(code=IDS)().reset_index(drop=True),
        {"index": True},
        {"index": True},
        "on 'who'",
    ),
    "series and its index": (lambda: X, lambda: Y.rename(None), {}, {"index": True}, "by position"),
    "identifier": (
        lambda: X.assign(patient=IDS),
        lambda: shuffled(pd.concat([IDS, Y], axis=1)),
        {},
        {},
        "on 'patient'",
    ),
    "numbers": (
        lambda: X.assign(ID=X.index + 1),
        lambda: shuffled(Y.to_frame().assign(id=X.index + 1.0)),
        {},
        {},
        "on 'ID' against",
    ),
    "row names": (
        lambda: X.set_axis(IDS.tolist()),
        lambda: shuffled(Y.set_axis(IDS.tolist())),
        {"index": True},
        {"index": True},
        "on row names",
    ),
    "row numbers, shuffled": (
        lambda: X,
        lambda: shuffled(Y),
        {"index": True},
        {"index": True},
        "on row names",
    ),
    "names against a column": (
        lambda: X.set_axis(IDS.tolist()),
        lambda: shuffled(pd.concat([IDS, Y], axis=1)),
        {"index": True},
        {},
        "row names against its 'patient'",
    ),
    "no header, identifier": (
        lambda: pd.concat([IDS, X], axis=1),
        lambda: shuffled(pd.concat([IDS, Y], axis=1)),
        {},
        {"header": False},
        "on 'patient' against",
    ),
    "pandas and R": (
        lambda: X,
        lambda: Y.set_axis(X.index + 1),
        {"index": True},
        {"index": True},
        "by position",
    ),
    "one column": (lambda: X, lambda: Y, {}, {}, "by position"),
    "trailing delimiter": (lambda: X, lambda: Y, {}, {"lineterminator": ",\n"}, "by position"),
    "no header": (lambda: X, lambda: Y, {}, {"header": False}, "by position"),
    "unnamed series": (lambda: X, lambda: Y.rename(None), {}, {}, "by position"),
    "decimal commas": (lambda: X, lambda: Y, {}, {"decimal": ",", "sep": ";"}, "by position"),
}


@pytest.mark.parametrize("name", JOINS)
def test_the_outcome_file_is_joined_and_says_how(run, name):
    table, outcome, table_options, options, how = JOINS[name]
    table().to_csv("x.csv", **{"index": False, **table_options})
    outcome().to_csv("y.csv", **{"index": False, **options})
    data = loaded("select x.csv --outcome y.csv")
    assert data.y.tolist() == Y.tolist() and data.names == list(X) and how in data.note


def test_one_column_of_labels_with_or_without_a_header_and_with_empty_lines(run):
    X.to_csv("x.csv", index=False)
    labels = np.where(Y > 0, "not well", "well").astype(object)
    labels[[5, -1]] = ""
    for header in ([], ["state"]):
        Path("y.txt").write_text("\n".join([*header, *labels, ""]))
        assert loaded("select x.csv --outcome y.txt").y.fillna("").tolist() == labels.tolist()
    np.save("y.npy", Y)
    assert loaded("select x.csv --outcome y.npy").y.tolist() == Y.tolist()


def test_a_blank_outcome_shifts_no_row(run):
    X.set_axis(range(5), axis=1).to_csv("x.csv", index=False)
    for y in (Y.rename(None), (Y > 0).map({True: "case", False: "control"}).rename("status")):
        y.mask(y.index == 90).to_csv("y.csv", index=False)
        data = loaded("select x.csv --outcome y.csv")
        assert data.y.dropna().tolist() == y.drop(90).tolist() and len(data.names) == 5


def test_a_counter_in_both_files_yields_to_an_identifier(run):
    X.assign(ID=X.index + 1, who=IDS).to_csv("x.csv", index=False)
    with_y(who=IDS)().assign(ID=range(1, N + 1)).to_csv("y.csv", index=False)
    assert loaded("select x.csv --outcome y.csv --target y --drop ID").y.tolist() == Y.tolist()
    for option in ("--by-position --drop ID", "--id ID=ID"):
        assert (
            loaded(f"select x.csv --outcome y.csv --target y {option} --drop who").y.tolist()
            == shuffled(Y).tolist()
        )


def test_the_index_of_a_parquet_file_joins(run):
    shuffled(X).to_parquet("x.parquet")
    Y.to_frame().to_parquet("y.parquet")
    with pytest.warns(UserWarning, match="merely count"):
        assert loaded("select x.parquet --outcome y.parquet").y.tolist() == shuffled(Y).tolist()


def test_rows_without_a_partner_are_counted(run):
    X.assign(patient=IDS, y=Y).to_csv("x.csv", index=False)
    shuffled(pd.concat([IDS.mask(IDS.index < 3, IDS + "x"), Y, X.d.rename("z")], axis=1)).drop(
        range(3, 10)
    ).to_csv("y.csv", index=False)
    assert "Name the outcome with --target" in run("select x.csv --outcome y.csv", 1)
    printed = run("select x.csv --outcome y.csv --target y -q --copies 10 --seed 0")
    assert re.search(
        r"10 row\(s\) of the table and 3 of that file.* of 5 columns.*10 row\(s\) had no outcome", printed
    )


@pytest.mark.parametrize(
    ("outcome", "options", "cause"),
    [
        (pd.DataFrame({"patient": IDS.replace("P001", "P000"), "y": Y}), "", "'P000' in more than one row"),
        (pd.DataFrame({"patient": "Q" + IDS, "y": Y}), "", "No identifier in y.csv, such as 'QP000'"),
        (pd.DataFrame({"code": "Q" + IDS, "y": Y}), "--target y", "--by-position"),
        (with_y(city=X.city)(), "--target y", "would disagree in column 'city'"),
        (Y[1:].to_frame(), "", "119 rows and x.csv has 120"),
        (pd.DataFrame({"patient": IDS, "y": [">5", *Y[1:]]}), "", "line 2 has '>5' in column 'y'"),
        (Y.to_frame(), "--target z", "--target names 'z'"),
        (Y.to_frame(), "--event died", "has one column"),
        (Y.to_frame(), "-o y.csv", "also an input"),
    ],
)
def test_an_outcome_file_is_refused(run, outcome, options, cause):
    X.assign(patient=IDS).to_csv("x.csv", index=False)
    outcome.to_csv("y.csv", index=False)
    assert cause in run(f"select x.csv --outcome y.csv {options}", 1)


def test_repeated_subjects_get_a_warning(run):
    X.assign(y=Y, subject_id=ORDER // 3).to_csv("data.csv", index=False)
    assert "40 identifiers in 120 rows" in run("select data.csv --target y --drop subject_id --copies 5 -q")


def test_select_may_fit_on_fewer_rows(run):
    X.assign(y=Y).to_csv("data.csv", index=False)
    assert "to 60 rows" in run("select data.csv --target y --max-rows 60 --copies 5")


def test_diagnose(run):
    X.mask(RNG.random(X.shape) < 0.05).to_csv("data.csv", index=False)
    assert "Swap test passed" in run("diagnose data.csv --seed 0 -o columns.csv --plot check.png")
    assert pd.read_csv("columns.csv").column.tolist() == list(X) and Path("check.png").stat().st_size
    tm.GaussianChain([0.9] * 3).save("wrong.tm")
    printed = run("diagnose data.csv --model wrong.tm --drop city --missing drop --seed 0")
    assert "Swap test failed" in printed and "--max-width" in printed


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
