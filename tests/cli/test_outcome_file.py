"""An outcome in a second file is paired with the right rows, or refused."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_table import IDS, ORDER, N, X, Y, loaded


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
