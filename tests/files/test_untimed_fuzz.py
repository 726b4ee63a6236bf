"""A damaged table without times, or any `step` or `start`, gives a pulse or a clear error."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qcm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLES = [
    "0\n0.8\n0.5\n0\n",
    "Sample Rate,2.5,GS/s\nStart: -1 ns\nVolt\n0\n0.8\n0\n",
    "X,CH1,Start,Increment\nSequence,Volt,-2,4\n0,0\n1,0.8\n2,0\n",
    "# dt = 1e-3 s, t0 = 5\nI;Q\n0;0\n0,8;0,1\n0;0\n",
    "Record Length,3,,0,0\nSample Interval,2e-9,,1,0.8\n,,,2,0\n",
]
PIECES = st.sampled_from(
    [
        *'\n\t ,;."#-=:()[]{}|\0',
        *("", "0", "1", "e", "1j", "nan", "inf", "--", "#N/A", "1e308", "1e-320", "e999", "f-3"),
        *("*^-3", "-100", "9" * 30, "dt", "fs", "Start", "Index", "time", "ns", "Hz", "²", "٣"),
    ]
)
EDITS = st.lists(
    st.tuples(
        st.integers(0, 70), st.integers(0, 4), PIECES.map(str.encode) | st.binary(max_size=2)
    ),
    min_size=1,
    max_size=3,
)
NUMBERS = st.sampled_from(
    [0, 1, -1, 0.5, 1e-320, 1e308, -1e308, np.inf, np.nan, 1j, 10**400, True, "2", "a", [1], None]
)
COLUMNS = st.sampled_from([None, 0, [0], [1], [0, 1], [1, 1], [0, 1, 2], [-1], [9], ["Volt"], []])


def attempt(path, **options):
    """Return the message of a refusal, or None for a sound pulse."""
    try:
        pulse = qcm.Sampled.from_file(path, **options)
    except ValueError as error:
        assert type(error) is ValueError and "\n" not in str(error)
        return str(error)
    assert np.isfinite(pulse.times).all() and (np.diff(pulse.times) > 0).all()
    assert np.isfinite(pulse.values).all() and len(pulse.values) == len(pulse.times)
    return None


@settings(max_examples=500)
@given(st.sampled_from(TABLES), EDITS, st.sampled_from([None, 0.5]))
def test_any_edits(write, content, edits, step):
    data = content.encode()
    for place, cut, junk in edits:
        place %= len(data) + 1
        data = data[:place] + junk + data[place + cut :]
    message = attempt(write(data), step=step)
    assert message is None or "pulse.csv: " in message


@settings(max_examples=300)
@given(st.sampled_from(TABLES), NUMBERS, NUMBERS, COLUMNS)
@example(TABLES[0], 1e308, 0, None)
def test_any_step_start_and_columns(write, content, step, start, columns):
    message = attempt(write(content), step=step, start=start, columns=columns)
    assert message is None or message.startswith(("step", "start", "columns", str(write(""))))
