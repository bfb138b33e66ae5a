"""The picture of a spectrum shows every state, and can be read."""

from itertools import combinations

import pytest

from ctgpu._files.spectrum import draw_spectrum


def state(root, gap, strength=0.1, **changes):
    row = {"root": root, "irrep": "B1", "multiplicity": 1, "energy": -1.0, "name": "π→π*"}
    row |= {"excitation_ev": gap, "reference_excitation_ev": gap, "oscillator_strength": strength}
    return row | changes


@pytest.mark.parametrize("count", [5, 30])
def test_the_labels_of_close_lines_stay_apart_and_in_the_picture(count):
    gaps = [0.0, 2.0, *(9.0 + 0.01 * (k // 2) for k in range(count))]
    figure = draw_spectrum([state(k, gap, 0.02 * (k % 3)) for k, gap in enumerate(gaps)], "title")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in [*figure.axes[0].texts, *figure.texts]]
    assert len(boxes) == count + 2
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize(("failed", "crosses"), [(2, [7.0]), (0, [0.0, 4.0, 7.0])])
def test_a_failed_state_is_marked(failed, crosses):
    states = [state(0, 0.0, None), state(1, 4.0), state(2, 7.0)]
    states[failed]["energy"] = None
    for row in [states[failed]] if failed else states:
        row.update(excitation_ev=None, oscillator_strength=None)
    axes = draw_spectrum(states, "title").axes[0]
    assert [
        x for line in axes.lines if line.get_marker() == "X" for x in line.get_xdata()
    ] == crosses
    assert sum("failed" in text.get_text() for text in axes.texts) == 1
