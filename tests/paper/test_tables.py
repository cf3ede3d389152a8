import re

import numpy as np
import pytest
from pytest import approx
from support import launch

# Typed from the paper once more, so that a slip in the package's copy would show.
PRINTED = {
    "Table 5.1: integral mean, G = 0": [
        [8.895e-4, 4.362e-4, 2.161e-4, 1.076e-4, 5.368e-5, 2.681e-5],
        [2.028e-3, 9.623e-4, 4.687e-4, 2.313e-4, 1.149e-4, 5.727e-5],
    ],
    "Table 5.2: integral mean, G = 0": [
        [2.212e-4, 1.035e-4, 5.006e-5, 2.534e-5, 1.275e-5, 6.396e-6],
        [1.386e-4, 6.824e-5, 3.390e-5, 1.690e-5, 8.439e-6, 4.217e-6],
        [5.657e-5, 1.277e-5, 3.061e-6, 7.496e-7, 1.855e-7, 4.613e-8],
    ],
}
pytestmark = [pytest.mark.launches, pytest.mark.slow, pytest.mark.timeout(1000)]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    output = launch(2, "-m", "fesplit", "paper", "--out", folder, timeout=900).stdout
    return folder, dict(part.partition("\n")[::2] for part in output.split("\n\n"))


def section(report, start):
    return next(text for title, text in report[1].items() if title.startswith(start))


@pytest.mark.parametrize("title", PRINTED)
def test_each_entry_is_within_half_a_percent(report, title):
    rows = [re.findall(r"\| (\S+) +(\S+)", line) for line in section(report, title).split("\n")[2:]]
    printed, computed = np.array(rows, dtype=float).T
    assert printed.tolist() == PRINTED[title]
    assert computed == approx(printed, rel=0.005)


def test_all_sixteen_orders_of_table_5_3(report):
    computed = re.findall(r" \d +(\d\.\d\d)", section(report, "Table 5.3"))
    expected = [2, 1, 2, 1, 1, 1, 2, 1, 2, 1, 3, 2, 1, 1, 2, 2]
    assert [float(order) for order in computed] == approx(expected, abs=0.15)


def test_the_string_has_the_printed_orders_and_the_plots_exist(report):
    for kind in ("harmonic", "orthogonal"):
        text = section(report, f"Table 5.4: string and spring at T = 0.6, {kind}")
        found = re.findall(r"(?:none|state) (\d\.\d\d)", text)
        assert [float(order) for order in found] == approx([1, 1, 2], abs=0.1)
    assert len(list(report[0].glob("*.png"))) == 4
