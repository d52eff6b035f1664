"""However rows are read, split and written, they get the knockoffs of one call to `sample`."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import torchmetro as tm

N = 230


@pytest.fixture(scope="module")
def chain():
    model = tm.StudentTChain([0.6] * 5, 5)
    sampler, X = tm.Metro(model), model.sample(N, seed=0).numpy()
    return sampler, X, sampler.sample(X, 7)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    size = rng.normal(size=N)
    frame = pd.DataFrame(
        {
            "size": size,
            "region": np.where(size + rng.normal(size=N) > 0, "NA", "EU"),
            "children": rng.integers(0, 4, N),
            "smoker": rng.random(N) < 0.4,
        }
    )
    sampler = tm.Metro(tm.fit(frame))
    return sampler, frame, sampler.sample(frame, 7)


def read_text(path, **options):
    return pd.read_csv(path, keep_default_na=False, **options, float_precision="round_trip")


def test_batches_of_any_size_and_kind(chain):
    sampler, X, expected = chain
    batches = [X[:1], torch.from_numpy(X[1:100]), X[:0], pd.DataFrame(X[100:])]
    knockoffs = list(tm.sample_batches(sampler, iter(batches), 7))
    assert list(map(type, knockoffs)) == list(map(type, batches))
    np.testing.assert_array_equal(np.concatenate([np.asarray(part) for part in knockoffs]), expected)


def test_equal_batches_share_no_noise_without_a_seed(chain):
    sampler, X, _ = chain
    first, second = tm.sample_batches(sampler, [X, X])
    assert (first != second).mean() > 0.2


def test_batches_are_checked(chain):
    sampler, X, _ = chain
    with pytest.raises(TypeError, match="iterable of tables"):
        tm.sample_batches(sampler, X)
    frame = pd.DataFrame(X)
    with pytest.raises(ValueError, match=f"row {N} has other columns"):
        list(tm.sample_batches(sampler, [frame, frame.iloc[:, ::-1]]))


def refilling_one_buffer(X):
    buffer = np.empty_like(X[:10])
    for start in range(0, len(X), 10):
        buffer[:] = X[start : start + 10]
        yield buffer


@pytest.mark.parametrize("kind", ["path", "fortran", "mapped", "tensor", "iterable", "parquet"])
def test_every_source_of_numbers(chain, tmp_path, kind):
    sampler, X, expected = chain
    np.save(tmp_path / "X.npy", np.asfortranarray(X) if kind == "fortran" else X)
    pq.write_table(pa.table(list(X.T), list("abcdef")), tmp_path / "X.parquet", row_group_size=50)
    source = {
        "mapped": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "tensor": torch.from_numpy(X),
        "iterable": refilling_one_buffer(X),
        "parquet": tmp_path / "X.parquet",
    }.get(kind, tmp_path / "X.npy")
    assert tm.sample_file(sampler, source, tmp_path / "out.npy", 7, shard_rows=64) == N
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected, strict=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["X.npy", "X.parquet", "out.npy"]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.parquet"])
def test_text_with_kept_dropped_and_reordered_columns(mixed, tmp_path, name):
    sampler, frame, expected = mixed
    ids = [f"{i:05}" for i in range(N)]
    order = ["smoker", "id", "children", "note", "size", "region"]
    frame.assign(id=ids, note="x")[order].to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False)
    tm.sample_file(sampler, tmp_path / "in.csv", tmp_path / name, 7, keep="id", drop=["note"], shard_rows=100)
    if name.endswith("parquet"):
        written = pd.read_parquet(tmp_path / name)
    else:
        written = read_text(tmp_path / name, sep="\t" if "tsv" in name else ",", dtype={"id": str})
    order.remove("note")
    pd.testing.assert_frame_equal(written, expected.assign(id=ids)[order], check_exact=True)


def test_parquet_keeps_its_types_and_its_index(mixed, tmp_path):
    sampler, frame, expected = mixed
    extras = {"day": pd.date_range("2024", periods=N, tz="UTC"), "visits": pd.array([None, *range(N - 1)])}
    index = pd.Index([f"r{i}" for i in range(N)], name="who")
    frame.astype({"region": "category"}).assign(**extras).set_axis(index).to_parquet(tmp_path / "in.parquet")
    tm.sample_file(sampler, tmp_path / "in.parquet", tmp_path / "out.parquet", 7, keep=extras, shard_rows=99)
    expected = expected.astype({"region": "category"}).assign(**extras).set_axis(index)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), expected)


def test_frames_from_an_iterable(mixed, tmp_path):
    sampler, frame, expected = mixed
    tm.sample_file(sampler, (frame[i : i + 70] for i in range(0, N, 70)), tmp_path / "out.csv", 7)
    pd.testing.assert_frame_equal(read_text(tmp_path / "out.csv"), expected, check_exact=True)
    with pytest.raises(ValueError, match=f"row {N} has column 'children' of type double"):
        tm.sample_file(sampler, [frame, frame.astype({"children": float})], tmp_path / "other.csv")


def test_array_columns_are_kept_and_dropped_by_position(chain, tmp_path):
    sampler, X, expected = chain
    marks = np.arange(N, dtype=X.dtype)
    wider = np.column_stack([X[:, :2], marks, X[:, 2:], marks])
    tm.sample_file(sampler, wider, tmp_path / "out.npy", 7, keep=[2], drop=[7])
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), np.insert(expected, 2, marks, axis=1))


def test_whole_numbers_in_a_continuous_column_get_fractional_knockoffs(chain, tmp_path):
    sampler, X, _ = chain
    pd.DataFrame(X.round().astype(int), columns=list("abcdef")).to_csv(tmp_path / "in.csv", index=False)
    tm.sample_file(sampler, tmp_path / "in.csv", tmp_path / "out.npy", 7)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), sampler.sample(X.round().astype(float), 7))


def test_an_error_names_the_row_of_the_whole_table(chain, tmp_path):
    sampler, X, _ = chain
    X = X.copy()
    X[200, 3] = np.nan
    with pytest.raises(ValueError, match="row 200, column 3"):
        tm.sample_file(sampler, X, tmp_path / "out.npy", shard_rows=64)
    assert not (tmp_path / "out.npy").exists()


def test_refusals_leave_nothing_behind(chain, mixed, tmp_path):
    sampler, X, _ = chain
    path = tmp_path / "X.npy"
    np.save(path, X)
    (tmp_path / "link.npy").symlink_to(path)
    (tmp_path / "cut.npy").write_bytes(path.read_bytes()[:500])
    before = set(tmp_path.iterdir())
    for source, name, cause in [
        (path, "link.npy", "also an input"),
        (np.load(path, mmap_mode="r"), "X.npy", "also an input"),
        (path, "out.xlsx", "must end in"),
        (tmp_path / "cut.npy", "out.npy", "cut short"),
        (X[:, 1:], "out.npy", "5 columns to model, but the model has 6"),
        (X[:0], "out.npy", "no rows"),
        (X[0], "out.npy", "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tm.sample_file(sampler, source, tmp_path / name)
    with pytest.raises(ValueError, match="numbers only, unlike column 'region'"):
        tm.sample_file(mixed[0], mixed[1], tmp_path / "out.npy")
    assert set(tmp_path.iterdir()) == before
    np.testing.assert_array_equal(np.load(path), X)


def test_an_iterable_is_written_as_it_is_read(chain, tmp_path):
    sampler, X, _ = chain
    block = np.tile(X, (10, 1))

    def peak(batches):
        tracemalloc.start()
        tm.sample_file(sampler, (block for _ in range(batches)), tmp_path / "out.npy", shard_rows=len(block))
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(30) < peak(5) + 10 * block.nbytes
