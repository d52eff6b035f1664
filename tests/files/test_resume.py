"""An interrupted run goes on from its finished shards, and only as the same run."""

import errno
import json
import os

import numpy as np
import pytest

import torchmetro as tm
from torchmetro.files.outputs import NpyOutput

MODEL = tm.GaussianChain([0.6] * 4)
X = MODEL.sample(200, seed=0).numpy()


class Watched(tm.Metro):
    """Notes which shards it samples, and is interrupted at row `stop`."""

    def __init__(self, model=MODEL, proposal=None, *, stop=None, **options):
        super().__init__(model, proposal or tm.RandomWalk(1.0), **options)
        self.stop, self.starts = stop, []

    def sample(self, X, seed=None, *, first_row=None):
        if first_row is not None:
            if first_row == self.stop:
                raise KeyboardInterrupt
            self.starts.append(first_row)
        return super().sample(X, seed, first_row=first_row or 0)


def interrupt(source, output, seed=7, **options):
    with pytest.raises(KeyboardInterrupt):
        tm.sample_file(Watched(stop=100, **options), source, output, seed, shard_rows=50)
    assert not output.exists()
    return output.with_name(output.name + ".partial")


def changed(row):
    other = X.copy()
    other[row, 2] += 0.5
    return other


@pytest.mark.parametrize("name", ["out.npy", "out.csv.gz", "out.parquet"])
def test_resume_samples_only_what_is_missing(tmp_path, name):
    tm.sample_file(Watched(), X, tmp_path / f"whole-{name}", 7, shard_rows=50)
    folder = interrupt(X, tmp_path / name)
    sampler = Watched(memory_budget=2**24)
    tm.sample_file(sampler, X, tmp_path / name, 7, shard_rows=30)
    assert sampler.starts == [100, 150]
    assert (tmp_path / name).read_bytes() == (tmp_path / f"whole-{name}").read_bytes()
    assert not folder.exists()


def test_the_shards_that_other_ranks_handed_over_survive_interruptions(tmp_path, monkeypatch):
    """Two are finished and a third, of other rows, is not. The run then stops again as it copies them in."""
    output, write = tmp_path / "out.npy", NpyOutput._write
    with monkeypatch.context() as patch:
        patch.setattr(NpyOutput, "store", NpyOutput.hand_over)
        folder = interrupt(X, output)
    (folder / "00000002.part").write_bytes((100).to_bytes(8) + bytes(X[:50].nbytes))

    def stop_at_the_second(self, first_row, content):
        if first_row == 50:
            raise KeyboardInterrupt
        write(self, first_row, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(NpyOutput, "_write", stop_at_the_second)
        tm.sample_file(Watched(), X, output, 7)
    assert [part.name for part in folder.glob("*.part")] == ["00000001.part"]
    tm.sample_file(sampler := Watched(), X, output, 7)
    assert sampler.starts == []
    np.testing.assert_array_equal(np.load(output), sampler.sample(X, 7))


def test_without_a_seed_the_stored_one_is_used(tmp_path):
    seed = json.loads((interrupt(X, tmp_path / "out.npy", None) / "manifest.json").read_text())["seed"]
    tm.sample_file(Watched(), X, tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), Watched().sample(X, seed))


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("seed", lambda: {"seed": 8}),
        ("input", lambda: {"rows": changed(60)}),
        ("input", lambda: {"rows": changed(199)}),
        ("input", lambda: {"rows": X[:150]}),
        ("model", lambda: {"sampler": Watched(tm.GaussianChain([0.6, 0.6, 0.6, 0.6000001]))}),
        ("choice of sampler options", lambda: {"sampler": Watched(proposal=tm.RandomWalk(1.0000001))}),
        ("choice of sampler options", lambda: {"sampler": Watched(proposal=tm.MultipleTry())}),
        ("choice of sampler options", lambda: {"sampler": Watched(fixed=[1])}),
    ],
)
def test_another_run_is_refused_until_restarted(tmp_path, monkeypatch, cause, change):
    monkeypatch.setattr("torchmetro.files.sources._CHECKSUM_BYTES", 500)
    path, output = tmp_path / "X.npy", tmp_path / "out.npy"
    np.save(path, X)
    folder = interrupt(path, output)
    stored = {file.name: file.read_bytes() for file in folder.iterdir() if file.name != "lock"}
    sampler, rows, seed = ({"sampler": Watched(), "rows": X, "seed": 7} | change()).values()
    np.save(path, rows)
    with pytest.raises(ValueError, match=f"unfinished run with another {cause}"):
        tm.sample_file(sampler, path, output, seed)
    assert all((folder / name).read_bytes() == content for name, content in stored.items())
    tm.sample_file(sampler, path, output, seed, restart=True)
    np.testing.assert_array_equal(np.load(output), sampler.sample(rows, seed))


def test_the_shards_of_an_older_version_are_not_resumed(tmp_path, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr(tm, "__version__", "0.1.0")
        interrupt(X, tmp_path / "out.npy")
    with pytest.raises(ValueError, match="another torchmetro version"):
        tm.sample_file(Watched(), X, tmp_path / "out.npy", 7)


def test_a_changed_density_function_is_refused(tmp_path):
    def density(scale):
        return tm.LogDensity(lambda x: -scale * MODEL.log_prob(x).abs(), MODEL.graph)

    interrupt(X, tmp_path / "out.npy", model=density(1.0))
    with pytest.raises(ValueError, match="another model"):
        tm.sample_file(Watched(density(9.0)), X, tmp_path / "out.npy", 7)
    assert tm.sample_file(Watched(density(1.0)), X, tmp_path / "out.npy", 7) == len(X)


def test_an_iterable_is_compared_as_it_goes_by(tmp_path):
    output = tmp_path / "out.npy"
    interrupt(np.array_split(X, 3), output)
    for other in (changed(60), X[:50], X[:70]):
        with pytest.raises(ValueError, match="another input"):
            tm.sample_file(Watched(), np.array_split(other, 3), output, 7)
    sampler = Watched()
    tm.sample_file(sampler, np.array_split(X, 20), output, 7)
    assert sampler.starts == [100, 150]
    np.testing.assert_array_equal(np.load(output), sampler.sample(X, 7))


@pytest.mark.parametrize(("content", "cause"), [('{"format": 2}', "in format 2"), ('{"for', "damaged")])
def test_an_unreadable_manifest_is_refused(tmp_path, content, cause):
    (interrupt(X, tmp_path / "out.npy") / "manifest.json").write_text(content)
    with pytest.raises(ValueError, match=cause):
        tm.sample_file(Watched(), X, tmp_path / "out.npy", 7)


@pytest.mark.parametrize("name", ["out.npy", "out.csv", "out.parquet"])
@pytest.mark.parametrize("writes", [0, 4, 9])
def test_a_full_disk_is_explained_and_loses_nothing(tmp_path, monkeypatch, name, writes):
    output, room = tmp_path / name, iter(range(writes))
    tm.sample_file(Watched(), X, tmp_path / f"whole-{name}", 7, shard_rows=50)
    output.write_text("an earlier result")

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="disk is full"):
            tm.sample_file(Watched(), X, output, 7, shard_rows=50)
    assert output.read_text() == "an earlier result"
    sampler = Watched()
    tm.sample_file(sampler, X, output, 7, shard_rows=50)
    assert len(sampler.starts) == {0: 4, 4: 3, 9: 0}[writes]
    assert output.read_bytes() == (tmp_path / f"whole-{name}").read_bytes()


def test_two_runs_do_not_write_one_output(tmp_path):
    def batches():
        yield X
        with pytest.raises(ValueError, match="Another run is writing"):
            tm.sample_file(Watched(), X, tmp_path / "out.npy", restart=True)
        yield X

    tm.sample_file(Watched(), batches(), tmp_path / "out.npy", 7, shard_rows=50)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), Watched().sample(np.tile(X, (2, 1)), 7))


def test_a_folder_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "out.npy.partial").mkdir()
    (tmp_path / "out.npy.partial" / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="holds other data"):
        tm.sample_file(Watched(), X, tmp_path / "out.npy", restart=True)
    assert os.listdir(tmp_path / "out.npy.partial") == ["thesis.tex"]


def test_an_input_that_changes_during_the_run_is_noticed(tmp_path):
    path = tmp_path / "X.npy"
    np.save(path, X)

    class Meddling(Watched):
        def sample(self, *arguments, **options):
            os.utime(path, ns=(0, len(self.starts)))
            return super().sample(*arguments, **options)

    with pytest.raises(ValueError, match="changed while"):
        tm.sample_file(Meddling(), path, tmp_path / "out.npy")
