"""Calling a trained predictor, its losses, and the test that they give."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from sklearn import linear_model, metrics, svm
from torch import nn
from torch.nn import functional

from torchmetro.conditional.predictor import PredictorScorer
from torchmetro.conditional.thinning import thinned
from torchmetro.data.tables import read_table
from torchmetro.sampler.conditional import UnitCandidates

N = 400
RNG = np.random.default_rng(0)
X = RNG.standard_normal((N, 4))
Y = 2 * X[:, 0] + RNG.standard_normal(N)
CLASSES = (Y > -1).astype(int) + (Y > 1)


def scorer(predictor, y=Y, loss=None, X=X, task=None, budget=2**29):
    return PredictorScorer(predictor, loss, read_table(X), y, task, budget, 0)


def lattice(x, count=6):
    """Standard normal values at evenly spaced ranks, of which the first is x."""
    ranks = torch.special.ndtr(torch.tensor(x)) + torch.arange(count)[:, None] / count
    values = torch.special.ndtri(ranks % 1)
    values[0] = torch.tensor(x)
    weights = torch.full(values.shape, 1 / count, dtype=torch.float64)
    return UnitCandidates(values[..., None], weights, torch.zeros(len(x), dtype=torch.int64))


def states(codes, weights):
    weights = torch.tensor(weights, dtype=torch.float64)[:, None].expand(-1, len(codes))
    values = torch.arange(len(weights)).double()[:, None, None].expand(-1, len(codes), 1)
    return UnitCandidates(values, weights, torch.tensor(codes))


def column_test(one, j=0):
    return one.test(np.array([j]), lattice(X[:, j]))


def linear(*slopes):
    """A layer that reads column 0 alone."""
    layer = nn.Linear(4, len(slopes), bias=False)
    layer.weight.data = torch.tensor(slopes)[:, None] * torch.eye(4)[:1]
    return layer


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_a_module_needs_only_the_column_that_it_reads(dtype):
    one = scorer(linear(2.0).to(dtype), budget=5000)
    assert column_test(one).p_value < 1e-10
    assert column_test(one, 1)[:3] == (1, 0, 0)


def test_rounding_that_follows_the_batch_is_no_effect():
    one = scorer(lambda x: (2 * x[:, 0] * (1 + 2e-7 * (len(x) % 3))).astype(np.float32))
    assert column_test(one, 1)[:3] == (1, 0, 0)


@pytest.mark.parametrize("wrapped", [False, True])
def test_nothing_is_changed_even_by_an_error(wrapped):
    network = nn.Sequential(nn.ReLU(inplace=True), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    network[3].eval()
    rows = torch.tensor(X).float()
    before = copy.deepcopy(network.state_dict())
    generator = torch.get_rng_state()
    predictor = (lambda x: network(x)) if wrapped else network
    column_test(scorer(predictor, X=rows))
    with pytest.raises(ValueError, match="`loss` failed"):
        scorer(predictor, X=rows, loss=lambda output, y: 1 / 0)
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    assert [layer.training for layer in network.modules()] == [True] * 4 + [False]
    assert torch.equal(rows, torch.tensor(X).float()) and torch.equal(generator, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
def test_modules_that_ignore_eval_mode_or_have_no_mode():
    network = nn.Sequential(nn.BatchNorm1d(4), linear(2.0))
    traced = torch.jit.trace(network, torch.tensor(X).float(), check_trace=False)
    before = copy.deepcopy(traced.state_dict())
    one = scorer(traced)
    assert column_test(one).p_value < 1e-10 and "vary between calls" in one.describe()
    torch.testing.assert_close(traced.state_dict(), before, atol=0, rtol=0)

    one = scorer(torch.jit.freeze(torch.jit.script(network.eval())))
    assert column_test(one).p_value < 1e-10 and "vary" not in one.describe()


def test_a_draw_beyond_the_vocabulary_gives_the_remedy():
    tokens = RNG.integers(3, size=(N, 4))
    one = scorer(nn.Sequential(nn.Embedding(3, 1), nn.Flatten(), linear(1.0)), X=tokens)
    with pytest.raises(ValueError, match=r'from 0 to 3, where X has 0 to 2.*types="categorical"'):
        one.test(np.array([0]), states(tokens[:, 0], [1 / 4] * 4))


@pytest.mark.parametrize("mask", [-np.inf, -1e4, -1e9])
def test_a_masked_class_hides_no_effect(mask):
    logits = scorer(lambda x: (x[:, :1] * [0, 2, 0] + [0, 0, mask]).astype("float32"), (Y > 0) * 1)
    assert column_test(logits).p_value < 1e-10


@pytest.mark.parametrize(
    ("slopes", "labels"), [((-2.0, 0.0, 2.0), ["low", "mid", "high"]), ((2.0,), ["well", "ill", "ill"])]
)
def test_labels_in_another_order_than_the_outputs_are_refused(slopes, labels):
    for loss in (None, nn.CrossEntropyLoss() if len(slopes) > 1 else nn.BCEWithLogitsLoss()):
        with pytest.raises(ValueError, match=rf"classes seem to be \['{labels[0]}', '{labels[1]}'"):
            scorer(linear(*slopes), np.array(labels)[CLASSES], loss)
    in_order = np.array(["a", "b", "c" if len(slopes) > 1 else "b"])[CLASSES]
    assert column_test(scorer(linear(*slopes), in_order)).p_value < 1e-10


def test_a_method_brings_its_estimators_classes():
    labels = np.array(["low", "mid", "high"])[CLASSES]
    estimator = linear_model.LogisticRegression().fit(X, labels)
    one = scorer(estimator.predict_proba, np.where(labels == "mid", "low", labels))
    assert column_test(one).p_value < 1e-10


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_frame_arrives_as_it_was_given(kind):
    codes = np.arange(N) % 3
    colours = pd.Categorical.from_codes(codes, ["red", "blue", "green"])
    frame = kind(pd.DataFrame({"colour": colours, "size": X[:, 0].astype("float32")}, np.arange(N) + 7))

    def predictor(rows):
        assert type(rows) is type(frame) and list(rows.dtypes) == list(frame.dtypes)
        return (rows["colour"] == "red").to_numpy() * 3.0

    one = scorer(predictor, 3.0 * (codes == 0) + X[:, 1], X=frame)
    assert one.test(np.array([0]), states(codes, [1 / 3] * 3)).p_value < 1e-10


def test_sparse_rows_arrive_sparse():
    one = scorer(lambda x: x.toarray()[:, 0], X=sparse.csr_matrix(X))
    assert column_test(one).p_value < 1e-10


@pytest.mark.parametrize("as_module", [False, True])
def test_images_keep_their_shape(as_module):
    module = nn.Sequential(nn.Conv2d(1, 1, 2, bias=False), nn.Flatten()).double()
    module[0].weight.data = torch.eye(4)[0].view(1, 1, 2, 2).double()
    one = scorer(module if as_module else lambda x: x[:, 0, 0, 0], X=X.reshape(N, 1, 2, 2))
    assert column_test(one).p_value < 1e-10 and column_test(one, 3)[:3] == (1, 0, 0)


def test_whole_numbers_serve_as_tokens_or_as_numbers():
    tokens = RNG.integers(3, size=(N, 4)).astype(np.int8)
    embedding = nn.Sequential(
        nn.Embedding.from_pretrained(torch.arange(3.0)[:, None]), nn.Flatten(), linear(1.0)
    )
    found = [
        scorer(module, tokens[:, 0] + X[:, 1], X=tokens).test(
            np.array([0]), states(tokens[:, 0], [1 / 3] * 3)
        )
        for module in (embedding, linear(1.0))
    ]
    assert found[0] == found[1] and found[0].p_value < 1e-10


def test_batches_keep_to_the_budget_and_skip_needless_rows():
    sizes = []
    wide = nn.Sequential(nn.Linear(4, 1000), nn.Linear(1000, 1))
    wide.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    codes = np.arange(N) % 2
    one = scorer(wide, X=np.c_[codes, X[:, 1:]], budget=200_000)
    assert 10 < max(sizes) <= 200_000 / 4000
    sizes.clear()
    one.test(np.array([0]), states(codes, [0.5, 0.5, 0]))
    assert sum(sizes) == N


def test_a_function_is_weighed_within_the_budget():
    sizes = []

    def wide(x):
        sizes.append(len(x))
        return (x @ np.ones((4, 1000))).sum(1)

    scorer(wide, X=X[:40], y=Y[:40], budget=50_000)
    assert max(sizes) <= 50_000 / 8000


def test_a_random_predictor_stays_valid():
    # Its slope is drawn once for each batch, so observed rows in batches of their own would stand out.
    one = scorer(lambda x: x[:, 0] * np.random.rand() if len(x) != N else 2 * x[:, 0])
    assert all(column_test(one, j).p_value > 1e-4 for j in (1, 2, 3))


def test_logits_and_probabilities_give_one_log_loss():
    logits = linear(-2.0, 0.0, 2.0)
    expected = column_test(scorer(logits, CLASSES))
    assert expected.p_value < 1e-10
    for layer in (nn.Softmax(1), nn.LogSoftmax(1)):
        assert column_test(scorer(nn.Sequential(logits, layer), CLASSES)).effect == pytest.approx(
            expected.effect, 1e-3
        )
    for module in (linear(2.0), nn.Sequential(linear(2.0), nn.Sigmoid())):
        effect = column_test(scorer(module, Y > 0)).effect
        assert effect == pytest.approx(column_test(scorer(linear(0.0, 2.0), Y > 0)).effect, 1e-3)


@pytest.mark.parametrize("estimator", [linear_model.LogisticRegression(), svm.LinearSVC()])
def test_classifiers_of_labels(estimator):
    labels = np.array(["low", "mid", "high"])[CLASSES]
    estimator.fit(X, labels)
    for predictor in (estimator, estimator.predict):
        one = scorer(predictor, pd.Series(labels))
        assert one.task == "classification" and column_test(one).p_value < 1e-10


def test_a_risk_score():
    y = np.c_[np.exp(-Y), np.arange(N) % 4 > 0]
    found = column_test(scorer(lambda x: 50 * x[:, 0], y, task="survival"))
    assert found.p_value < 1e-10 and found.effect > 0
    with pytest.raises(ValueError, match="no risk score"):
        scorer(lambda x: -x[:, 0], y, task="survival")


@pytest.mark.parametrize(
    "loss", [nn.MSELoss(), functional.mse_loss, metrics.mean_squared_error, lambda f, y: (f[:, 0] - y) ** 2]
)
def test_forms_of_the_default_loss(loss):
    expected = column_test(scorer(linear(2.0)))
    np.testing.assert_allclose(column_test(scorer(linear(2.0), loss=loss))[:3], expected[:3], rtol=1e-4)
    assert getattr(loss, "reduction", "mean") == "mean"


@pytest.mark.parametrize(
    ("wrap", "key"), [(lambda f: (f, None), 0), (lambda f: {"h": 0, "logits": f}, "logits")]
)
def test_the_default_loss_is_recognised_within_an_output_of_several_parts(wrap, key):
    found = column_test(scorer(lambda x: wrap(2 * x[:, 0]), loss=lambda f, y: (f[key] - y) ** 2))
    assert found == pytest.approx(column_test(scorer(lambda x: 2 * x[:, 0])))


def test_any_head_with_a_loss():
    def head(x):
        return {"law": torch.distributions.Laplace(2 * x[:, 0], 1.0)}

    one = scorer(head, torch.tensor(Y), lambda output, y: -output["law"].log_prob(y), torch.tensor(X))
    assert column_test(one).p_value < 1e-10 and column_test(one, 1)[:3] == (1, 0, 0)
    assert column_test(scorer(linear(-2.0, 0.0, 2.0), CLASSES, nn.MultiMarginLoss())).p_value < 1e-10


@pytest.mark.parametrize(
    ("predictor", "loss", "message"),
    [
        (linear(2.0), lambda f, y: (f - y) ** 2, "every row's y"),
        (linear(2.0), lambda f, y: (f[:, 0] - y.float()).abs().mean(), "one value for each row"),
        (linear(2.0), metrics.r2_score, "one number for all rows"),
        (linear(1.0, 2.0), None, "suit no default loss"),
        (lambda x: (x, x), None, "returned a tuple"),
        (lambda x: np.where(x[:, 0] == X[17, 0], np.nan, 0), None, "in row 17"),
        (nn.Linear(5, 1), None, "failed on rows of X"),
        (linear_model.Ridge(), None, "not fitted"),
        (linear_model.Ridge, None, "trained instance"),
    ],
)
def test_refusals(predictor, loss, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scorer(predictor, loss=loss)


def test_the_effect_is_the_rise_in_loss_under_a_fresh_redraw():
    n = 60_000
    rng = np.random.default_rng(1)
    x = rng.standard_normal((n, 2))
    codes = rng.integers(32, size=n)
    draws = torch.tensor(np.r_[x[None], rng.standard_normal((3, n, 2))])
    group = UnitCandidates(draws, torch.full((4, n), 0.25).double(), torch.zeros(n, dtype=torch.int64))
    for table, columns, candidates in [
        (x, [0], lattice(x[:, 0])),
        (x, [0, 1], group),
        (codes[:, None] * 1.0, [0], states(codes, [1 / 32] * 32)),
    ]:
        found = scorer(lambda rows: rows[:, 0], table[:, 0], X=table).test(np.array(columns), candidates)
        assert abs(found.effect - 2 * table[:, 0].var()) < 4 * found.standard_error


def test_thinning_keeps_the_weights_true():
    n = 50_000
    rng = np.random.default_rng(2)
    law = 0.85 ** np.arange(32) / (0.85 ** np.arange(32)).sum()
    kept = thinned(states(rng.choice(32, n, p=law), law), 6, rng)
    assert len(kept.rows) < 7 * n
    values = kept.values[:, 0].numpy()
    gaps = values[kept.is_observed] - kept.sums(kept.weights * values)
    assert abs(gaps.mean()) < 4 * gaps.std() / n**0.5
    # The original weights, merely rescaled, would be wrong.
    gaps = values[kept.is_observed] - kept.sums(law[values.astype(int)] * values) / kept.sums(
        law[values.astype(int)]
    )
    assert abs(gaps.mean()) > 8 * gaps.std() / n**0.5


def test_a_vague_law_makes_no_discovery_of_a_column_that_is_read_in_vain():
    candidates = lattice(X[:, 1] / 3)
    vague = candidates._replace(values=3 * candidates.values)

    def predictor(x):
        return 2 * x[:, 0] + x[:, 1]

    assert scorer(predictor).test(np.array([1]), vague).p_value > 1e-4
    plain = scorer(predictor, loss=lambda f, y: (f - y) ** 2 + 1)
    assert plain.test(np.array([1]), vague).p_value < 1e-10
