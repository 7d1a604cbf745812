import numpy as np
import pytest
from matplotlib import pyplot

import jaxkacz as jk


def solution(history, steps):
    return jk.Solution(None, None, np.array(steps), None, None, None, np.array(history, float))


def test_one_several_and_a_batch():
    one = solution([4, 2, np.nan], 1)
    batch = solution([[8, 1, np.nan], [8, 4, 2], [8, 6, 5]], [1, 2, 9])
    assert jk.plot.history(one).lines[0].get_ydata().tolist() == [4, 2]
    assert len(jk.plot.history([one, one]).lines) == 2

    axes = jk.plot.history({"one": one, "batch": batch})
    assert axes.lines[1].get_ydata().tolist() == [8, 4, 2]
    assert len(axes.collections) == 1
    assert [text.get_text() for text in axes.get_legend().texts] == ["one", "batch"]
    pyplot.close("all")


def test_without_a_history():
    with pytest.raises(ValueError, match="history=N"):
        jk.plot.history(solution([], 3))
