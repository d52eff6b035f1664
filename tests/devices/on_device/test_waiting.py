"""A call waits for the device at most once a block, with the results and errors that it has on the host."""

import copy
import math
import re

import numpy as np
import pytest
import torch
from devices import stand_in_streams as streams
from devices.cases import RHO, assert_agrees, on_host

import torchmetro as tm
from torchmetro.runtime.budget import DEFAULT_BUDGET, working_memory
from torchmetro.runtime.calls import one_call
from torchmetro.runtime.readback import UNREAD_CHECKS
from torchmetro.sampler import core
from torchmetro.sampler.block_sizes import BlockSizes
from torchmetro.sampler.cross_fitted import CrossFitted, Folds
from torchmetro.sampler.engine import SweepEngine
from torchmetro.sampler.refilling import Refiller

BLOCKS = 4
# The scan for infinite and blank cells, and the outcome of the row check.
WAITS_PER_CALL = 2


@pytest.fixture
def small_blocks(monkeypatch):
    """Forty rows then make four blocks, of which the first stays on the device after its check."""

    def size_blocks(engine, copies, check, feed, memory):
        return BlockSizes(10, 10, kept_bytes=feed.values[:10].nbytes)

    monkeypatch.setattr(core, "size_blocks", size_blocks)


def waits_of(sampler, X, rules):
    sampler.sample(X, seed=1)
    rules.waits.clear()
    sampler.sample(X, seed=1)
    return rules.waits


def tenths():
    """Its supports are uneven, and float32 rounds some of their values."""
    supports = [tm.Finite([0.1, 0.2, 0.7]), tm.Finite([-1, 1]), tm.Integers(0, 3), tm.Finite([0.3])]
    return tm.FactorGraph(4, [tm.Factor([[0, 1], [1, 2]], lambda a, b: a * b / 2)], supports)


def point_masses():
    zeros = tm.Gaussian(0, np.diag([0.0, 0, 1, 1]))
    return tm.Mixture([zeros, tm.GaussianChain(RHO), tm.StudentTChain(RHO, 5)], [0.3, 0.3, 0.4])


# A family, and its waits beyond those of every call.
WAITS = {
    "t chain": BLOCKS,
    "ising": BLOCKS,
    "hard zeros": BLOCKS,
    "network": BLOCKS,
    "location": BLOCKS,
    "gaussian": 0,
    "student t": 0,
    "copula": 0,
    "hmm": 0,
    "mixture": BLOCKS + 1,  # it reads each block's components, and the last block's checks after those
}


@pytest.mark.parametrize("name", WAITS)
def test_rows_on_the_device_wait_once_a_block(name, device, rules, small_blocks):
    model, X = on_host(name)
    waits = waits_of(tm.Metro(model), X.float().to(device), rules)
    assert len(waits) == WAITS_PER_CALL + WAITS[name], waits


@pytest.mark.parametrize(("make", "extra"), [(tenths, 0), (point_masses, 1)])
def test_awkward_supports_add_no_wait(make, extra, device, rules, small_blocks):
    sampler = tm.Metro(make())
    X = sampler.model.sample(40, seed=0)
    assert len(waits_of(sampler, X.to(device), rules)) == WAITS_PER_CALL + BLOCKS + extra, rules.waits
    assert_agrees(sampler.sample(X.to(device), seed=1), sampler.sample(X, seed=1), device)


def test_a_cut_graph_adds_no_wait(device, rules, small_blocks):
    model, X = on_host("ising")
    assert len(waits_of(tm.Metro(model, max_width=1), X.to(device), rules)) == WAITS_PER_CALL + BLOCKS


def test_the_stand_in_notices_each_kind_of_wait(device, rules):
    x = torch.ones(3).to(device, non_blocking=True)
    x.index_select(0, torch.arange(2, device=device)).sum()
    assert not rules.waits
    kinds = [x.cpu, x.tolist, x.nonzero, x.unique, x.sum().item, lambda: x[x > 0], lambda: x[[0, 1]]]
    for kind in [*kinds, lambda: x.new_tensor([1, 2]), lambda: x[torch.arange(2)]]:
        rules.waits.clear()
        kind()
        assert rules.waits


def test_rows_with_huge_terms_go_to_float64_at_no_further_wait(device, rules, small_blocks, monkeypatch):
    model, X = on_host("gaussian chain")
    X = X.float()
    X[[3, 25, 26], 1] = 1e4
    sampler = tm.Metro(model)
    assert len(waits_of(sampler, X.to(device), rules)) == WAITS_PER_CALL + BLOCKS

    in_double = []
    draw = sampler._engine.draw

    def watched(x, noise, held):
        in_double.extend(noise.positions.tolist() if x.dtype == torch.float64 else [])
        return draw(x, noise, held)

    monkeypatch.setattr(sampler._engine, "draw", watched)
    found = sampler.sample(X.to(device), seed=1, first_row=100)
    assert in_double == [103, 125, 126]
    assert_agrees(found, sampler.sample(X, seed=1, first_row=100), device)


FAULTS = [
    ("ising", 0.0),
    ("markov chain", 1e9),  # a lookup there would read out of bounds
    ("markov chain", 0.5),
    ("hard zeros", 1.0),
    ("network", 0.5),
    ("hmm", 7.0),
    ("gaussian", 1e30),
    ("gaussian chain", 1e30),
    ("mixture", math.inf),
    ("t chain", math.nan),
]


@pytest.mark.parametrize(("name", "value"), FAULTS)
@pytest.mark.parametrize("place", ["device", "host"])
def test_a_bad_row_gives_the_hosts_error_before_any_is_drawn(name, value, place, device, small_blocks):
    model, X = on_host(name)
    X = X.float()
    X[[33, 38], 2:] = value
    with pytest.raises(ValueError, match="row 133") as expected:
        tm.Metro(model).sample(X, seed=1, first_row=100)
    sampler = tm.Metro(model, device=device)
    sampler._engine.draw = None
    with pytest.raises(ValueError, match=re.escape(str(expected.value))):
        sampler.sample(X.to(device) if place == "device" else X, seed=1, first_row=100)


def test_a_value_too_large_for_a_networks_bounds_is_examined(device):
    model, X = on_host("network")
    X = X.float()
    X[5, :3] = 3e38

    def outcome(rows):
        try:
            return tm.Metro(model).sample(rows, seed=1)[5].isfinite().tolist()
        except ValueError as error:
            return str(error)

    assert outcome(X.to(device)) == outcome(X)


def overflowing():
    """Its weights overflow, and it does not know, so that most rows must be swept again in logarithms."""
    model = tm.Ising.grid((3, 3), 30.0)
    return model, tm.Ising.grid((3, 3), 0.0).sample(40, seed=0)


@pytest.mark.parametrize("place", ["device", "host"])
@pytest.mark.parametrize("in_mixture", [False, True])
def test_rows_that_fail_unread_are_drawn_again(place, in_mixture, device, small_blocks, monkeypatch):
    monkeypatch.setenv("TORCHMETRO_BACKEND", "torch")  # Triton has no weights, and Numba's are wider
    model, X = overflowing()
    model = tm.Mixture([model, copy.deepcopy(model)], [0.5, 0.5]) if in_mixture else model
    sampler = tm.Metro(model, device=device)
    expected = sampler.sample(X, seed=0, first_row=7)
    sampler = tm.Metro(model, device=device)
    for engine in sampler._engine._inner if in_mixture else [sampler._engine]:
        engine.spec.log_range = 0
    rows = X.to(device) if place == "device" else X
    assert_agrees(sampler.sample(rows, seed=0, first_row=7), expected, rows.device)

    if device.type != "cpu":
        monkeypatch.setattr("torchmetro.sampler.drawing.Drawing._mend_failed_rows", lambda drawing: None)
        assert (sampler.sample(rows, seed=0, first_row=7).cpu() != expected).any(1).sum() > 2


@pytest.mark.parametrize("name", ["location", "mixture"])
def test_no_void_row_gets_through_the_engines_around_a_sweep(name, accelerator, small_blocks, monkeypatch):
    """Refilling passes positions with gaps, and the folds' engines are made in the middle of the call."""
    model, X = on_host(name)
    blank = torch.arange(X.numel()).view(X.shape) % 7 == 0
    folds = Folds(model, [model, model], X, torch.arange(len(X)) % 2)
    sweep = SweepEngine._sweep

    def failing_while_unread(engine, rows, backend, algebra):
        knockoffs, checks = sweep(engine, rows, backend, algebra)
        fails = ((rows.noise.positions % 3 == 0) & (UNREAD_CHECKS.get() is not None)).to(accelerator)
        return knockoffs.masked_fill(fails[:, None], math.nan), checks.masked_fill(fails, math.nan)

    def candidates(device):
        return Refiller(CrossFitted(folds, device=device), blank).candidates(X, copies=1, seed=1)[1]

    expected = candidates("cpu")
    monkeypatch.setattr(SweepEngine, "_sweep", failing_while_unread)
    assert_agrees(candidates(accelerator), expected, X.device)


def test_a_potential_that_is_nan_beside_the_rows_stops_the_first_block(device, small_blocks):
    def potential(a, b):
        return torch.where(a + b == 4, math.nan, a * b)

    model = tm.FactorGraph(2, [tm.Factor([[0, 1]], potential)], tm.Integers(0, 2))
    X = torch.tensor([[0.0, 2.0]]).repeat(40, 1)
    with pytest.raises(ValueError, match="returned NaN") as expected:
        tm.Metro(model).sample(X, seed=0)
    sampler = tm.Metro(model)
    drawn, draw = [], sampler._engine.draw
    sampler._engine.draw = lambda x, noise, held: (
        drawn.extend(noise.positions.tolist()) or draw(x, noise, held)
    )
    with pytest.raises(ValueError, match=re.escape(str(expected.value))):
        sampler.sample(X.to(device), seed=0)
    assert max(drawn) < 10


def test_log_prob_knows_the_supports_as_the_host_does(device):
    model = tenths()
    values = torch.tensor([0.1, 0.2, 0.3, 0.7, -1, 0, 1, 2.5, 3, 4, math.inf, math.nan], dtype=torch.float64)
    rows = model.sample(1, seed=0, dtype=torch.float64).repeat(4, len(values), 1)
    for column in range(4):
        rows[column, :, column] = values
    moved = copy.deepcopy(model).to(device)
    for x in (rows, rows.float()):
        assert_agrees(moved.log_prob(x.to(device)), model.log_prob(x), device)


@pytest.mark.parametrize("name", ["black box", "t chain", "student t"])
def test_a_call_in_inference_mode_leaves_nothing_that_a_later_one_trips_on(name, device):
    model, X = on_host(name)
    sampler = tm.Metro(model, device=device)
    with torch.inference_mode():
        first = sampler.sample(X, seed=1)
    assert sampler.sample(X, seed=1).equal(first)


# Rows on the host.


@pytest.fixture
def stream_log(rules, monkeypatch):
    monkeypatch.setattr(streams.STATE, "log", [])
    monkeypatch.setattr(streams.STATE, "recorded", [])
    return streams.STATE.log


def test_copies_are_queued_around_each_blocks_work(device, rules, small_blocks, stream_log):
    model, X = on_host("t chain")
    sampler = tm.Metro(model, device=device)
    expected = sampler.sample(X.to(device), seed=1).cpu()
    draw = sampler._engine.draw
    sampler._engine.draw = lambda *rows: stream_log.append("draw") or draw(*rows)
    rules.waits.clear()
    assert sampler.sample(X, seed=1).equal(expected)

    # The first block is still there from the check. The host waits for a download only a block later.
    first_draw = stream_log.index("draw")
    assert stream_log[:first_draw].count("upload") == BLOCKS
    middle = ["draw", "upload", "download", "host waits"]
    last = ["draw", "download", "host waits", "host waits"]
    assert stream_log[first_draw:] == [*middle[:3], *middle, *middle, *last]
    assert len(rules.waits) == BLOCKS
    assert streams.STATE.recorded == [streams.STATE.working] * 2 * BLOCKS


@pytest.mark.parametrize(
    ("owner", "wait"),
    [(streams.Stream, "wait_event"), (streams.Stream, "wait_stream"), (streams.Event, "synchronize")],
)
def test_a_missing_wait_would_be_noticed(owner, wait, device, rules, small_blocks, monkeypatch):
    model, X = on_host("gaussian")
    sampler = tm.Metro(model, device=device)
    expected = sampler.sample(X, seed=1)
    assert_agrees(expected, tm.Metro(model).sample(X, seed=1), X.device)
    monkeypatch.setattr(owner, wait, lambda *arguments: None)
    assert not sampler.sample(X, seed=1).allclose(expected)


@pytest.mark.parametrize("rows_that_fit", [4, 9])
def test_a_block_that_exhausts_the_device_is_halved_amid_the_copies(rows_that_fit, device, small_blocks):
    model, X = on_host("ising")
    X = X.to(torch.int8)
    sampler = tm.Metro(model, device=device)
    expected = sampler.sample_copies(X, 2, seed=1)
    draw = sampler._engines[2].draw

    def cramped(x, noise, held):
        if len(x) > rows_that_fit and noise.positions[0] >= 20:
            raise torch.OutOfMemoryError
        return draw(x, noise, held)

    sampler._engines[2].draw = cramped
    assert torch.cat(sampler.sample_copies(X, 2, seed=1)).equal(torch.cat(expected))


def test_only_the_rows_that_find_no_room_are_sent_twice(device, rules):
    model, X = on_host("gaussian")
    X = X.repeat(2000, 1)

    def rows_sent(**options):
        sampler = tm.Metro(model, device=device, **options)
        sampler.sample(X[:1], seed=1)
        rules.uploads.clear()
        sampler.sample(X, seed=1)
        return sum(shape[0] for shape in rules.uploads if len(shape) > 1)

    assert rows_sent() == len(X)
    assert len(X) < rows_sent(memory_budget=2**22) < 2 * len(X)


# Free memory.


def test_working_memory_follows_what_is_free_or_cached(device, rules):
    def memory(budget, free, cached=0):
        rules.free_bytes, rules.cached_bytes = free, cached
        return working_memory(budget, device)

    assert memory(DEFAULT_BUDGET, 79 * 2**30) == memory(DEFAULT_BUDGET, 0, cached=70 * 2**30) == 2**34
    assert memory(DEFAULT_BUDGET, 2**30) == memory(2**29, 79 * 2**30) == 2**29
    assert memory(DEFAULT_BUDGET, 2**28) == memory(2**29, 2**28 + 12345) == 2**27
    assert memory(2**29, 0) == 1
    with one_call():
        assert memory(DEFAULT_BUDGET, 2**35) == memory(DEFAULT_BUDGET, 2**20)


def test_free_memory_is_asked_once_a_call_and_changes_no_result(device, rules):
    model, X = on_host("t chain")
    sampler = tm.Metro(model)
    roomy = sampler.sample(X.to(device), seed=1)
    rules.free_bytes, rules.memory_queries = 2**18, 0
    assert sampler.sample(X.to(device), seed=1).equal(roomy)
    assert rules.memory_queries == 1
