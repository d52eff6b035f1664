"""Results print, convert and plot whatever numbers and names they hold, and map rows that have a shape."""

import io
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import false_discovery_control

import torchmetro as tm
from torchmetro.selection.missing import MissingReport


def conditional(p_values, *, groups=None, fixed=(), procedure="bh", **fields):
    """The result of tests with these p-values. Unit k has the effect k + 1."""
    p_values = np.ravel(p_values).astype(float)
    units = np.arange(len(p_values)) if groups is None else np.array(groups)
    free = ~np.isin(np.arange(len(units)), fixed)
    tested = np.unique(units[free])
    q_values = np.ones(len(p_values))
    q_values[tested] = false_discovery_control(p_values[tested], method=procedure)
    effects = np.arange(1.0, len(p_values) + 1)
    defaults = {"columns": tuple(range(len(units))), "shape": (len(units),), "effects": effects}
    return tm.ConditionalTests(
        selected=np.flatnonzero((q_values <= 0.1)[units] & free),
        p_values=p_values,
        q_values=q_values,
        intervals=effects[:, None] + [-0.5, 0.5],
        effect_meaning="the slope of y",
        groups=None if groups is None else tuple(units.tolist()),
        fixed=fixed,
        fdr=0.1,
        procedure=procedure,
        seed=0,
        sampler=None,
        **defaults | fields,
    )


def selection(W, threshold, **fields):
    """The selection of the entries of W, which has the shape of a row, that reach the threshold."""
    defaults = {"columns": tuple(range(W.size)), "groups": None, "fixed": (), "shape": W.shape}
    return tm.Selection(
        selected=np.flatnonzero(threshold <= W),
        W=W.ravel(),
        threshold=threshold,
        e_values=None,
        fdr=0.1,
        plus=True,
        draws=1,
        seed=0,
        sampler=None,
        knockoffs=None,
        **defaults | fields,
    )


def prose(result):
    return " ".join(str(result).split())


def plotted(result, **options):
    return result.plot(Figure().subplots(), **options)


def outline(ax):
    """The middle of each piece of outline, as (row, column)."""
    return {tuple(ends.mean(0)[::-1]) for lines in ax.collections for ends in lines.get_segments()}


def edges_round(row, column):
    return {(row - 0.5, column), (row + 0.5, column), (row, column - 0.5), (row, column + 0.5)}


def test_groups_are_one_discovery_and_one_line_each_without_their_fixed_columns():
    groups = [0, 1, 0, 2, 2, 2, 2, 2, 3]
    tests = conditional([1e-3, 0.9, 1e-9, 1], groups=groups, fixed=(3, 8), columns=tuple("abcdefghi"))
    tests = pickle.loads(pickle.dumps(tests))
    assert tests.discoveries == [[0, 2], [4, 5, 6, 7]]
    assert (tests.names, tests.selected_groups) == (list("acefgh"), [0, 2])
    headline, _, first, second, *_ = (" ".join(line.split()) for line in str(tests).splitlines())
    assert headline == "Selected 2 of 3 groups at FDR 0.1 (Benjamini-Hochberg)"
    assert first == "2 e, f, g and 1 more 1e-09 3e-09 3 2.5 to 3.5"
    assert second == "0 a, c 0.001 0.0015 1 0.5 to 1.5"

    frame = tests.to_frame().set_index("column")
    assert frame.loc["e"].tolist() == [2, 1e-9, pytest.approx(3e-9), 3, 2.5, 3.5, True, False]
    assert frame.loc["d", ["p_value", "q_value", "selected", "fixed"]].tolist() == [1, 1, False, True]
    assert frame.loc["d", ["effect", "effect_low", "effect_high"]].isna().all()


def test_flags_appear_only_where_they_apply():
    plain = conditional([1e-4, 1e-5, 0.5, 1], columns=tuple("abcd"))
    always = ["column", "p_value", "q_value", "effect", "effect_low", "effect_high", "selected"]
    assert list(plain.to_frame()) == always and plain.discoveries == [[0], [1]]
    assert not any(word in str(plain).lower() for word in ("corrected", "misfitted", "untestable", "note"))

    missing = MissingReport(cells=3, treatment="drop", rows_dropped=2)
    flagged = replace(
        plain, corrected=(0,), misfitted=(1,), untestable=(3,), missing=missing, warnings=("Hm.",)
    )
    flags = flagged.to_frame().drop(columns=always)
    assert {name: np.flatnonzero(flags[name]).tolist() for name in flags} == {
        "corrected": [0],
        "misfitted": [1],
        "untestable": [3],
    }
    assert [line.split()[-1] for line in str(flagged).splitlines()[2:4]] == ["misfitted", "corrected"]
    for words in ("badly: 'a'.", "be wrong: 'b'.", "determine them: 'd'.", "2 row(s)", "Warning: Hm."):
        assert words in prose(flagged)


@pytest.mark.parametrize("p_values", [[1e-6, 0.5], [0.4, 0.5]])
def test_the_assumptions_are_stated_whether_or_not_anything_is_found(p_values):
    tests = conditional(p_values, task="classification")
    for words in ("rows are independent", "model of X", "positively dependent", "procedure='by'"):
        assert words in prose(tests) and words in tests.explanation
    assert "y was read as classes" in prose(tests) and "predictor" not in prose(tests)
    assert "must not have seen these rows" in prose(replace(tests, has_predictor=True))
    cautious = prose(conditional(p_values, procedure="by"))
    assert "Yekutieli" in cautious and "positively" not in cautious


def test_an_empty_result_says_why():
    near = conditional([0.9, 0.03334, 1], columns=tuple("abc"))
    assert "least q-value is 0.10002," in near.explanation and "does not show" in near.explanation
    assert "outside the guarantee: b (p 0.033), a (p 0.9)." in prose(near)
    assert near.discoveries == [] and near.selected_groups is None
    assert "Every p-value is 1" in prose(conditional([1, 1]))
    assert "nothing was tested" in prose(conditional([1], fixed=(0,)))


@pytest.mark.parametrize("procedure", ["bh", "by"])
def test_the_plotted_line_is_the_rule_that_selects(procedure):
    p_values = np.r_[1, np.geomspace(1e-4, 1, 40)[::-1]]
    tests = conditional(p_values, fixed=(0,), procedure=procedure)
    ax = plotted(tests)
    heights = np.array([bar.get_height() for bar in ax.patches])
    assert heights == pytest.approx(-np.log10(np.sort(p_values[1:])))
    line = ax.lines[-1].get_ydata()[:-1]
    assert np.flatnonzero(heights >= line)[-1] + 1 == len(tests.selected)


def test_effects_are_plotted_with_their_intervals_in_order_of_p_value():
    ax = plotted(conditional([1e-3, 0.9, 1e-9], columns=tuple("abc")), kind="effects")
    assert [label.get_text() for label in ax.get_yticklabels()] == list("cab")
    assert ax.lines[0].get_xydata().tolist() == [[3, 0], [1, 1]]
    assert ax.collections[0].get_segments()[0].tolist() == [[2.5, 0], [3.5, 0]]


ODD_NAMES = ("$\\nosuch$", "two\nlines", ("a", 1), None, "x" * 300 + "1", "x" * 300 + "2")


@pytest.mark.parametrize(
    ("tests", "words"),
    [
        (conditional([0, 1e-300, 1e-9, 1e-3, 1e-3, 1e-3], columns=ODD_NAMES), "<1e-300"),
        (conditional([1e-3], effects=np.array([np.nan])), "0.001 - "),
        (conditional([1], fixed=(0,)), "0 of 0"),
        (conditional(np.repeat([1e-8, 1], 5000)), "and 4950 more"),
    ],
    ids=["odd names and tiny p-values", "one column without an effect", "no test", "10,000 columns"],
)
def test_extremes_print_and_plot(tests, words):
    assert words in prose(tests)
    lines = str(tests).splitlines()
    assert max(map(len, lines)) <= 110 and len(lines) < 65
    for kind in ("bars", "effects"):
        ax = plotted(tests, kind=kind)
        assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()
        if tests.columns == ODD_NAMES:  # a formula fails only when it is drawn
            ax.figure.savefig(io.BytesIO(), dpi=20)


def test_a_long_name_keeps_the_part_that_tells_it_from_columns_that_are_not_printed():
    species = tuple(f"{'kingdom|' * 12}{name}" for name in ("coli", "albertii", "fergusonii"))
    assert "|albertii" in prose(conditional([0.9, 1e-5, 0.9], columns=species))
    assert "|albertii" in prose(conditional([0.9, 1e-5, 0.9], columns=species, groups=[0, 1, 2]))
    assert "|albertii" in prose(conditional([1, 0.5, 1], columns=species))


def test_a_map_shows_evidence_outlines_and_the_pixels_without_a_test():
    p_values = np.full((4, 5), 0.5)
    p_values[1, 3], p_values[3, 0] = 1e-300, 1e-3
    ax = plotted(conditional(p_values, shape=(4, 5), fixed=(0,), untestable=(1,)))
    evidence, fixed = (image.get_array() for image in ax.images)
    assert evidence[1:].data == pytest.approx(-np.log10(p_values[1:]))
    assert np.flatnonzero(evidence.mask).tolist() == [0, 1] and np.flatnonzero(~fixed.mask).tolist() == [0]
    assert outline(ax) == edges_round(1, 3) | edges_round(3, 0)
    assert [text.get_text() for text in ax.get_legend().texts] == ["selected", "fixed", "untestable"]
    # The weaker discovery is a hundredth of the stronger, and still in the upper half of the colours.
    shades = ax.images[0].norm(evidence)
    assert shades[2, 2] < 0.1 and 0.5 < shades[3, 0] < shades[1, 3] == pytest.approx(1)
    assert "log10 p" in ax.images[0].colorbar.ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), dpi=20)


@pytest.mark.parametrize(
    ("shape", "index", "drawn", "point"),
    [
        ((3, 6, 8), (2, 1, 5), (6, 8), (1, 5)),
        ((6, 8, 3), (1, 5, 2), (6, 8), (1, 5)),
        ((1, 6, 8), (0, 1, 5), (6, 8), (1, 5)),
        ((16, 6, 6), (9, 1, 5), (6, 6), (1, 5)),
        ((2, 6, 8, 3), (1, 1, 5, 2), (6, 8), (1, 5)),
        ((4, 50), (2, 30), (4, 50), (2, 30)),
        ((50, 4), (30, 2), (4, 50), (2, 30)),
        ((50, 1), (30, 0), (1, 50), (0, 30)),
        ((1, 1), (0, 0), (1, 1), (0, 0)),
    ],
)
def test_a_discovery_is_drawn_and_named_at_its_place_in_any_shape(shape, index, drawn, point):
    W = np.full(shape, -9.0)  # the other channels must not hide it
    W[index] = 2
    for result in (selection(W, 2), conditional(np.where(W > 0, 1e-9, 0.5), shape=shape)):
        ax = plotted(result)
        values = ax.images[0].get_array()
        assert values.shape == drawn and np.unravel_index(values.argmax(), drawn) == point
        assert outline(ax) == edges_round(*point)
        assert (ax.get_aspect() == "auto") == (50 in shape)
        assert str(list(index)) in str(result)
        assert result.to_frame().query("selected").coordinates.tolist() == [index]


def test_patches_are_outlined_one_by_one_and_printed_as_slices():
    labels = np.tile([[0, 0, 1, 1, 2, 2]] * 2, (3, 1, 1)).ravel()
    tests = conditional([1e-5, 1e-9, 0.5], groups=labels, shape=(3, 2, 6))
    chosen = replace(
        selection(np.array([3.0, 4, -1]), 3),
        selected=tests.selected,
        columns=tests.columns,
        groups=tests.groups,
        shape=tests.shape,
    )
    for result in (tests, chosen):
        first, second, after = str(result).splitlines()[2:5]
        assert "[:, :, 2:4]" in first and "[:, :, 0:2]" in second and "[" not in after
        drawn = outline(plotted(result))
        assert {(0, 1.5), (1, 1.5), (0, 3.5)} <= drawn and not {(0, 0.5), (0, 5.5)} & drawn
    assert "11 in [:, :, 2:4]" in str(replace(tests, fixed=(2,)))


def test_maps_without_a_threshold_keep_ordinary_values_in_sight():
    W = np.linspace(-1, 1, 64).reshape(8, 8)
    W[0, 0] = 1e9
    ax = plotted(selection(W, math.inf))
    assert ax.images[0].norm(1.0) > 0.7 and outline(ax) == set()
    assert plotted(selection(0 * W, math.inf)).images[0].norm(0.0) == 0.5
    combined = replace(selection(W, 2), threshold=None, draws=2, e_values=np.where(W > 2, 640.0, 0).ravel())
    assert plotted(combined).images[0].get_array().max() == 640


def test_the_kind_and_the_plane_can_be_chosen_and_are_checked():
    W = np.arange(24.0).reshape(2, 3, 4)
    result = selection(W, 23)
    assert plotted(result, plane=(-1, 0)).images[0].get_array().tolist() == W.max(1).T.tolist()
    bars = plotted(result, kind="bars")
    assert len(bars.patches) == 24 and bars.get_xticklabels()[0].get_text() == "[1, 2, 3]"
    for options, message in [
        ({"kind": "effects"}, "kind must be one of"),
        ({"plane": (1, -2)}, "two different axes"),
        ({"plane": (0, 3)}, "two different axes"),
        ({"plane": (0, 1), "kind": "bars"}, "plane is for maps"),
    ]:
        with pytest.raises(ValueError, match=message):
            plotted(result, **options)
    with pytest.raises(ValueError, match="two or more axes"):
        plotted(selection(W.ravel(), 23), kind="map")
