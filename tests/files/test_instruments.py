"""Tables as instruments and other programs write them."""

import numpy as np
import pytest

from qcm.files.samples import read_column, read_curve
from tests.files.test_table import read

VALUES = [0.25, 0.5, 0.75]
ONE_COLUMN = "0.25\n0.5\n0.75\n"
NUMBERED = "0,0.25,\n1,0.5,\n2,0.75,\n"


@pytest.mark.parametrize(
    ("content", "start", "step"),
    [
        ("X,CH1,Start,Increment,\nSequence,Volt,-3.0e-06,2.0e-06,\n" + NUMBERED, -3e-6, 2e-6),
        ('X,"CH1\nprobe",Start,Increment\nSequence,Volt,-2,4\n' + NUMBERED, -2, 4),
        ('X,CH1,"Start\n(ms)","Increment\n(s)"\nSequence,Volt,-2,4\n' + NUMBERED, -2e-3, 4),
        ('X,CH1,Start,Increment\r\nSequence,"Volt\n(DC)",-2,4\r\n' + NUMBERED, -2, 4),
        ('"Model X\ndt = 2"\n' + ONE_COLUMN, 0, 2),
        ("CH1,Start,Increment,\nVolt,-3e-6,2e-6,\n0.25,\n0.5,\n0.75,\n", -3e-6, 2e-6),
        ("X;CH1;Start;Increment\nSequence;Volt;-1,5;0,5\n0;0,25\n1;0,5\n2;0,75\n", -1.5, 0.5),
        ("CH1(V),t0 =-0.001s, tInc = 1e-07,\n0.25,,\n0.5,,\n0.75,,\n", -1e-3, 1e-7),
        ("Time interval:,2.00uS\n\nindex,CH1(mV)\n1,0.25\n2,0.5\n3,0.75\n", 0, 2e-6),
        (
            "Points:,3\nCount:,1\nXInc:,5e-10\nXOrg:,-1e-9\nYInc:,7\nData:\n" + ONE_COLUMN,
            -1e-9,
            5e-10,
        ),
        ("Channel Count:1\nSample Rate:250000.0\nData Points:3\nData:\n" + ONE_COLUMN, 0, 4e-6),
        ('"HResolution",1e-3\n"HOffset",-5\n,0.25\n,0.5\n,0.75\n', -5, 1e-3),
        ("X0\t1.5\nDelta_X\t0.125\nX_Value\tVoltage\n\t0.25\n\t0.5\n\t0.75\n", 1.5, 0.125),
        ("t0\t03/05/2024 12:00:00\ndelta t\t0.001\n" + ONE_COLUMN, 0, 1e-3),
        ("SampleRate = 2.5 GSa/s\nY1\n" + ONE_COLUMN, 0, 4e-10),
        ("#CLOCK=1.0e9\n" + ONE_COLUMN, 0, 1e-9),
        ("# dt=0.1 t0=5\n" + ONE_COLUMN, 5, 0.1),
        ("# dt = 2 ns, start = -4 ns\n" + ONE_COLUMN, -4e-9, 2e-9),
        ("Sampling rate (MHz): 100\n" + ONE_COLUMN, 0, 1e-8),
        ("Sample Interval,2,ms\nSample Rate,500,Hz\n" + ONE_COLUMN, 0, 2e-3),
    ],
)
def test_the_header_gives_the_times(write, content, start, step):
    times, values = read(write(content))
    assert times == pytest.approx(start + step * np.arange(3), rel=1e-14, abs=0)
    assert values == VALUES


@pytest.mark.parametrize(
    "head",
    [
        "",
        "dt = 2 fortnights\n",
        "dt = 1/3\n",
        "dt = 0\n",
        "max dt = 2\n",
        "dt = 1\ndt = 2\n",
        "dt = 1\nstart = 2 ticks\n",
        "Sample rate: 1,000,000\n",
        "Sample rate,2,500\n",
        "CH1,Start,Increment\nVolt,n/a,2\n",
        "Sample rate: 1 000 Hz\n",
        "Sample Rate,2.5,GS\n",
        "Sample Interval,2.5,nanoseconds,\n",
    ],
)
def test_no_time_step_is_guessed(write, head):
    with pytest.raises(ValueError, match="give step"):
        read(write(head + ONE_COLUMN))
    assert read(write(head + ONE_COLUMN), step=2, start=-1) == [[-1, 1, 3], VALUES]


def test_a_quoted_name_may_have_a_line_break(write):
    head = '"Time\n(s)","Volt\n(V)"\n'
    assert read(write(head + NUMBERED), columns=["Time", "Volt"]) == [[0, 1, 2], VALUES]
    with pytest.raises(ValueError, match="line 7: 'x' is not"):
        read(write(head + NUMBERED + "3,x\n"))


def test_a_stray_quote_swallows_no_row(write):
    assert read(write('Run,"7\n0,0.25,a\n1,0.5,b\n2,0.75,c\n# 3" probe')) == [[0, 1, 2], VALUES]


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("X,CH1,Start,Increment\nSequence,Volt,n/a,4\n", ["X", "CH1"]),
        ("# dt = 2 ticks\n", None),
        ("frequency,1000\n\nxpos,value\n", None),
    ],
)
def test_sample_numbers_do_not_pass_for_times_in_silence(write, head, columns):
    with pytest.warns(UserWarning, match="like sample numbers.*give step"):
        assert read(write(head + NUMBERED), columns=columns) == [[0, 1, 2], VALUES]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("t,v,unit\n0,500,mV\n1,1.2,V\n", None),
        ("#\n0 s 500 mV\n1 s 1.2 V\n", [0, 2]),
        ("t;v;unit of t;unit of v\n0;500;ns;V\n1;1,2;µs;V\n", None),
    ],
)
def test_a_unit_that_changes_gives_a_warning(write, content, columns):
    with pytest.warns(UserWarning, match="line 3 has the unit '(V|µs)', but line 2 has"):
        assert read(write(content), columns=columns) == [[0, 1], [500, 1.2]]


def test_only_the_units_of_what_is_read_count(write):
    path = write("0,500,mV,1,V\n1,1.2,V,2,V\n")
    assert read(path, columns=[0, 3]) == [[0, 1], [1, 2]]
    with pytest.warns(UserWarning, match="in one unit"):
        read_column(path, 1, None, 2)


def test_channels_without_times(write):
    path = write("Sample Rate = 4 Hz\nI,Q\n0.25,1\n0.5,0\n0.75,0\n")
    with pytest.warns(UserWarning, match="2 columns of numbers, and the first is used"):
        assert read(path) == [[0, 0.25, 0.5], VALUES]
    assert read(path, columns="Q", start=1) == [[1, 1.25, 1.5], [1, 0, 0]]
    assert read(path, columns=["I", "Q"])[1] == [0.25 + 1j, 0.5, 0.75]
    assert read(path, columns=[1, 0], step=3) == [[0, 3, 6], [1 + 0.25j, 0.5j, 0.75j]]
    path = write("X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,10,2\n0,1,3\n1,2,4\n")
    assert read(path, columns=["X", "CH2"]) == read(path, columns="CH2") == [[10, 12], [3, 4]]
    assert read(write("index,v\n" + NUMBERED), step=5) == [[0, 5, 10], VALUES]
    assert read(write("0,25\n0,5\n0,75\n"), step=1, decimal=",")[1] == VALUES
    assert read(write("1.250\n\n2.500\n\n3.750\n"), step=1)[1] == [1.25, 2.5, 3.75]


def test_a_column_of_times_outranks_the_header(write):
    assert read(write("dt = 1e-9\nt (ns),v\n" + NUMBERED)) == [[0, 1, 2], VALUES]
    assert read(write("Amplitude,high\n# dt = 1\nx,y\n" + NUMBERED)) == [[0, 1, 2], VALUES]
    assert read(write("# dt = 0.25\n0.25,1\n0.5,2\n0.75,3\n"))[0] == VALUES
    with pytest.raises(ValueError, match="give step"):
        read_curve(write("# dt = 0.1\n" + ONE_COLUMN), is_in_time=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# dt = 1e-9\n" + NUMBERED, "does not rise by the header's step of 1e-09.*give step"),
        ("Sample rate: 1 GHz\n0.1,1\n0.2,0\n0.3,0\n", "does not rise by the header's step"),
        ("Index,v\n" + NUMBERED, "named like sample numbers"),
        ("Y1,Marker\n0.1,1\n0.2,0\n0.3,0\n", "named like values"),
        ("0,1\n0.5,0.25\n1.0,0.5\n", "line 1 is taken for a row of data, but may be the header"),
    ],
)
def test_doubtful_times_get_a_warning(write, content, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(write(content))[0]) == 3


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        *(
            (f"{cell}\n{ONE_COLUMN}", {"step": 1}, "line 1: .* is not a finite number")
            for cell in ("O.5", "0.5x", "1..2", "n/a", "--", "#N/A", "0.5 V", "****")
        ),
        *(
            (f"0\n1\n{cell}\n{ONE_COLUMN}", {"step": 1}, "line 3")
            for cell in ("", '""', "--", "#N/A", "#DIV/0!", "x")
        ),
        ("0,25\n0,5\n0,75\n", {"step": 1}, 'may be decimal; if so, say decimal = ","'),
        ("t,v\n" + NUMBERED, {"step": 1}, "named as times"),
        ("t,v\n" + NUMBERED, {"start": 1}, "start and step do not apply"),
        ("t,v\n" + NUMBERED, {"columns": "v"}, "got one column; .*give step"),
        ("dt = 1\n0,1V\n1,2V\n", {}, "expected 2 or more numbers"),
        ("Points,3\n" + NUMBERED, {"step": 1, "columns": 1}, "line 1: .*unlike the rows below"),
        ("0.5,1\n0.25,0\n", {}, "must be sorted.*give step"),
        (ONE_COLUMN, {"step": 0}, "step: expected a positive number"),
        (ONE_COLUMN, {"step": np.nan}, "step"),
        (ONE_COLUMN, {"step": 1e-9, "start": 1e9}, "step is too small for start"),
        (ONE_COLUMN, {"step": 1, "columns": [0, 1, 2]}, "columns: expected up to 2"),
        ("Mon,0,1\nTue,1,2\n", {}, r"choose with columns, among \[1, 2\]"),
        ("0\t1\n1\t--\n2\t3\n", {}, "line 2: a value is missing"),
        (",0\n0,0.25\n1,0.5\n", {}, "may be an index"),
        (",0,1\n0,0.5,0.25\n1,0.7,0.5\n", {}, "may be an index"),
        ("O,0\n1,0.5\n2,0.7\n", {}, "line 1: 'O' is not"),
    ],
)
def test_errors_name_the_cause(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(write(content), **options)


@pytest.mark.parametrize(
    "content",
    [
        "Record Length,3,,0,0.25,\nSource,CH1,,1,0.5,\n,,,2,0.75,\n",
        '"Record Length",3,"Points",0,0.25\n"",,,1,0.5\n"",,,2,0.75\n',
        *(f"{name},0\n0.0,0.25\n1.0,0.5\n2.0,0.75\n" for name in ("t", "x", "t (ns)", "tau")),
        "0,1\n0.0,0.25\n1.0,0.5\n2.0,0.75\n",
        "Time\tSignal\ns\t--\n--\t--\n0\t0.25\n1\t0.5\n2\t0.75\n--\t--\n",
        "{{0., 0.25},\n {1., 0.5`16.},\n {2., 7.5`*^-1}}\n",
        "0.0f0\t2.5f-1\n1.0Q+00\t0.5\n2\t0.75\n",
    ],
)
def test_tables_with_times(write, content):
    assert read(write(content)) == [[0, 1, 2], VALUES]


def test_the_header_names_the_times_in_its_second_line(write):
    with pytest.warns(UserWarning, match="first two are used"):
        assert read(write(",CH1,CH2\nSecond,Volt,Volt\n0,1,2\n1,3,4\n")) == [[0, 1], [1, 3]]


@pytest.mark.parametrize("empty", ["", "--"])
def test_columns_of_unequal_length(write, empty):
    path = write("0,1,0,5\n1,2,1,6\n" + "".join(f"{empty},{empty},{k},7\n" for k in (2, 3, 4)))
    with pytest.warns(UserWarning, match="4 columns"):
        assert read(path) == [[0, 1], [1, 2]]
    assert read(path, columns=[2, 3])[1] == [5, 6, 7, 7, 7]


@pytest.mark.parametrize("delimiter", ",\t ;")
@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("0.5 - 2.5e-3im", 0.5 - 2.5e-3j),
        ("0.5f0 + 2.5f-1im", 0.5 + 0.25j),
        ("-0.5 + 0.25i", -0.5 + 0.25j),
        ("1.*^-6 - 2.5*^-7*I", 1e-6 - 2.5e-7j),
        ("1. + 0.25 I", 1 + 0.25j),
        ("2 - I", 2 - 1j),
        ("-0.25*I", -0.25j),
        ("-0.1250-100", -0.125e-100),
        ("0.1250+101", 0.125e101),
        ("( 0.5D+00, -0.25-100)", 0.5 - 0.25e-100j),
        ("(1,2)", 1 + 2j),
    ],
)
def test_spellings_of_numbers(write, cell, value, delimiter):
    assert read(write(f"0{delimiter}{cell}\n1{delimiter}{cell}\n")) == [[0, 1], [value, value]]


def test_names_are_not_respelled(write):
    assert read(write("time\t(0,1)\n0\t1\n1\t2\n"), columns=["time", "(0,1)"]) == [[0, 1], [1, 2]]


@pytest.mark.parametrize("title", ["", "psi\n", "ψ0\n", "3 May 2024\n", "2024-05-03\n", "0\n"])
def test_a_title_above_a_state(write, title):
    assert read_column(write(title + ONE_COLUMN), None, None, 3).tolist() == VALUES


@pytest.mark.parametrize("cell", ["O.5", "0.5x", "--", "#N/A", "oops"])
def test_a_bad_first_cell_of_a_state(write, cell):
    with pytest.raises(ValueError, match=f"expected 4 rows, got 3: line 1.*{cell}"):
        read_column(write(f"{cell}\n{ONE_COLUMN}"), None, None, 4)


def test_a_spoilt_number_is_not_skipped_in_silence(write):
    with pytest.warns(UserWarning, match=r"skipped: line 1: 'O\.5'"):
        assert read_column(write("O.5\n" + ONE_COLUMN), None, None, 3).tolist() == VALUES
