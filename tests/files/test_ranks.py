"""Two real processes on gloo."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from loopback import loopback_environment

import torchmetro as tm


def test_two_ranks_share_the_rows_and_survive_each_other(tmp_path):
    model = tm.GaussianChain([0.6] * 4)
    sampler, X = tm.Metro(model, tm.RandomWalk(1.0)), model.sample(280, seed=0).double().numpy()
    expected, frame = sampler.sample(X, 7), pd.DataFrame(X, columns=list("abcde"))
    np.save(tmp_path / "X.npy", X)
    frame.to_csv(tmp_path / "X.csv", index=False)
    frame.to_parquet(tmp_path / "X.parquet", row_group_size=30)

    command = [sys.executable, Path(__file__).with_name("rank_job.py"), tmp_path]
    environment = loopback_environment() | {"WORLD_SIZE": "2"}
    ranks = [subprocess.Popen(command, env=environment | {"RANK": str(rank)}) for rank in range(2)]
    try:
        assert [process.wait(300) for process in ranks] == [0, -signal.SIGKILL]
    finally:
        for process in ranks:
            process.kill()

    def outcome(name, rank):
        return json.loads((tmp_path / f"{name}.{rank}.json").read_text())

    written = {
        "plain.npy": np.load(tmp_path / "plain.npy"),
        "iterable.npy": np.load(tmp_path / "iterable.npy"),
        "text.csv": pd.read_csv(tmp_path / "text.csv", float_precision="round_trip"),
        "columns.parquet": pd.read_parquet(tmp_path / "columns.parquet"),
    }
    for name, knockoffs in written.items():
        np.testing.assert_array_equal(knockoffs, expected)
        assert [outcome(name, 0), outcome(name, 1)] == [[0, 100, 200], [50, 150, 250]]
    # On NFS, two machines that write one file can wipe out each other's rows.
    assert [path.name for path in tmp_path.glob("writer.*")] == ["writer.0"]
    assert np.load(tmp_path / "unseeded.npy").shape == X.shape
    assert all("Rank 1 has another model" in outcome("mismatched.npy", rank) for rank in range(2))

    assert [outcome("failure", 0), outcome("failure", 1)] == ["Rank 1 failed: a bad row", "a bad row"]
    assert [outcome("failed.npy", 0), outcome("failed.npy", 1)] == [[150], [250]]
    np.testing.assert_array_equal(np.load(tmp_path / "failed.npy"), expected)

    for name in ("frozen.npy", "killed.npy"):
        assert "Another rank died, or was silent" in outcome(name, 0)
        assert not (tmp_path / name).exists()
        with pytest.raises(ValueError, match="another seed"):
            tm.sample_file(sampler, tmp_path / "X.npy", tmp_path / name, 8)
        tm.sample_file(sampler, tmp_path / "X.npy", tmp_path / name)
        np.testing.assert_array_equal(np.load(tmp_path / name), expected)


def test_a_failure_to_connect_names_the_interface_and_the_ports(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("Gloo connectFullMesh failed: Connection refused, remote=[127.0.1.1]:40211")

    monkeypatch.setattr("torch.distributed.init_process_group", refuse)
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    sampler = tm.Metro(tm.Ising.grid((2, 2), 0.3))
    with pytest.raises(RuntimeError, match=r"could not connect.*GLOO_SOCKET_IFNAME.*TCP ports.*127\.0\.1\.1"):
        tm.sample_file(sampler, np.ones((5, 4)), tmp_path / "out.npy")
