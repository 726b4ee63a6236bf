import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcm
from qcm.files import text

CLEAN = "time,Ω\n0,-0.5\n1.25,2e-3\n3,1500\n"
EXPECTED = [[0, 1.25, 3], [-0.5, 2e-3, 1500]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, **options):
    pulse = qcm.Sampled.from_file(path, **options)
    return [pulse.times.tolist(), pulse.values.tolist()]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(",", mark) for mark in (",", ", ", ";", "\t", " ", "   ", "|", " ; ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,\n", ",\n", " # note\n")),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(GERMAN.replace(";", mark) for mark in ";\t "),
        CLEAN.replace("Ω", "µW").replace("-0", "–0").encode("cp1252"),
        CLEAN.replace("time,Ω", "время,поле").encode("cp1251"),
        CLEAN.partition("\n")[2],
        "Run 12, 3 May 2024\nPoints,3\n\n" + CLEAN,
        "Run 7\n" + CLEAN.partition("\n")[2].replace(",", " "),
        "Sample Interval,1e-9\nRecord Length,3\n" + CLEAN.partition("\n")[2],
        "3 May 2024\n" + CLEAN.partition("\n")[2],
        "sep=;\n" + GERMAN.replace("Ω\n", "Ω\ns;V\n"),
        "# made by a scope\n% 1 2\n#" + CLEAN + "# the end",
        '"time","Ω"\n"0","-0,5"\n"1,25","2e-3"\n"3","1500"\n',
        "".join(f",{line}\n" for line in CLEAN.split()),
        "t,v,note\n0,-0.5,start\n1.25,2D-3\n+3.,1500,end of it\n",
    ],
)
def test_as_people_save_it(write, content):
    assert read(write(content)) == EXPECTED


def test_columns(write):
    path = write("# day I Q t\nMon 1 2 0\nTue 3 4 1\n")
    assert read(path, columns=["t", "q"]) == read(path, columns=(3, 2)) == [[0, 1], [2, 4]]
    assert read(path, columns=["t", "I", "Q"])[1] == [1 + 2j, 3 + 4j]
    assert read(write("(0+0j) (1-2j)\n(1+0j) 3\n")) == [[0, 1], [1 - 2j, 3]]
    assert read(write("0\t1,500\n1\t2,250\n"), decimal=",")[1] == [1.5, 2.25]


@pytest.mark.parametrize(
    ("head", "delimiter", "names"),
    [
        ("# t (ns) I Q", " ", "tI"),
        ("# t [ns]  I [V]  Q [V]", " ", ["t [ns]", "I"]),
        ("# columns: t I Q", " ", "tI"),
        ("# t,I,Q", " ", "tI"),
        ("t, I, Q", " ", "tI"),
        ("t,Ch #1,Ch #2", ",", ["t", "Ch #1"]),
        ("x-axis,1,2\nsecond,Volt,Volt", ",", ["x-axis", "1"]),
    ],
)
def test_names_stay_with_their_columns(write, head, delimiter, names):
    path = write(head + "\n0 1 2\n0.5 3 4\n".replace(" ", delimiter))
    assert read(path, columns=list(names)) == [[0, 0.5], [1, 3]]


@pytest.mark.parametrize(
    "content",
    [
        " t v\n0 0.5 7\n1 0.7 8\n",
        '"t" "v"\n"1" 0.5 7\n"2" 0.7 8\n',
        ",t,v\nunit,ns,V\n0,0.5,7\n1,0.7,8\n",
        "Unnamed: 0,t,v\n0,0.5,7\n1,0.7,8\n",
    ],
)
def test_an_index_is_not_taken_for_the_times(write, content):
    with pytest.raises(ValueError, match="may be an index"):
        read(write(content))
    assert read(write(content), columns=["t", "v"]) == [[0.5, 0.7], [7, 8]]


def test_no_column_is_dropped_or_shifted_in_silence(write):
    with pytest.warns(UserWarning, match="3 columns of numbers, and the first two are used"):
        assert read(write("x,Re,Im\n0,1,2\n1,3,4\n")) == [[0, 1], [1, 3]]
    assert read(write("label,t,v,w\n,0,1,7\n,1,2,8\n"), columns=[1, 2]) == [[0, 1], [1, 2]]
    assert read(write("0 1+2i\n1 3-1i\n"))[1] == [1 + 2j, 3 - 1j]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        *(
            (GERMAN.replace("1,25;2e-3", f"{cell};{cell}"), {}, f"line 3: '{cell}' is not")
            for cell in ("#BEZUG!", "#NV", "#¡VALOR!", "########")
        ),
        *(
            (row + "\n1,0.5\n2,0.7\n", {}, "line 1: .*put # in front")
            for row in ("0;0.1", "0 ns,0.1 V", "#N/A,#N/A", "****,****")
        ),
        ("t,v\n0,1\n1,2\nt,v,w\n" + "2,1,1\n" * 3, {}, "line 2: these numbers stand above"),
        ("0,15\n1,25\n", {"decimal": ","}, "line 2: expected 2 or more numbers"),
        ("Amplitude\n0,15\n1,25\n", {}, "line 2: 2 cells under 1"),
        (
            "# time in ns I\n0 1\n1 2\n",
            {"columns": ["time", "in"]},
            "no header has a name for each",
        ),
        (CLEAN + "2,1\n", {}, "line 5: 2 is below the 3 of line 4; the rows must be sorted"),
        (CLEAN + "\n3,1\n", {}, "line 6: 3 repeats line 4"),
        *(
            (CLEAN.replace(old, bad), {}, f"line {line}: .* is not a finite number")
            for old, line in (("-0.5", 2), ("1.25", 3), ("1500", 4))
            for bad in ("n/a", "NaN", "inf", "1_0", "#N/A", "1e999", "5 V", "O.5")
        ),
        (CLEAN.replace("\n0,", "\nO,"), {}, "line 2: 'O' is not"),
        (CLEAN.replace("\n0,", "\nstart,"), {}, "line 2: 'start' is not"),
        ("about 0,1\n1,2\n2,3\n", {}, "line 1: 'about 0' is not"),
        (CLEAN.replace("-0.5", ""), {}, "line 2: a value is missing"),
        (CLEAN.replace("1.25", "1,25"), {}, "line 3: expected 2 cells"),
        (CLEAN + "total\n", {}, "line 5: expected 2 cells"),
        (CLEAN + '4,"1\n', {}, "line 5: a quote is not closed"),
        (GERMAN.replace("1500", "1.500"), {}, "line 4: '1.500' has another decimal mark"),
        (GERMAN.replace("1500", "1.500,5"), {}, "line 4: .*thousands"),
        ("0\t1,500\n1\t2,250\n", {}, "line 1: in '1,500', the ',' may be decimal or mark the"),
        ("0;1.500\n1;900\n", {}, "line 1: in '1.500'"),
        ("t,v\n0,0,1,5\n0,5,2,5\n", {}, "line 2: 4 cells under 2"),
        (",t,v\n0,0.5,1\n1,0.7,2\n", {}, "may be an index"),
        ("0 1 2\n1 3\n2 3 4\n", {}, "line 2: expected 3 cells"),
        ("t,v\n0,1\n", {}, "line 2 is its only row"),
        ("1\n2\n3\n", {}, "line 3: expected 2 or more numbers"),
        ("# nothing\n", {}, "no rows"),
        (b"PK\x03\x04...", {}, "save the sheet as CSV"),
        (CLEAN, {"columns": ["time", "x"]}, r"none is named 'x'; the header has \['time', 'Ω'\]"),
        (CLEAN, {"columns": [1, 2]}, "no column 2; they count from 0 to 1"),
    ],
)
def test_what_is_in_doubt_gets_the_line_and_the_cause(write, content, options, message):
    with pytest.raises(ValueError, match=f"pulse.csv: .*{message}"):
        read(write(content), **options)


def test_many_rows_and_the_limit(write, monkeypatch):
    table, file = np.random.default_rng(0).random((20_000, 2)).cumsum(axis=0), io.BytesIO()
    np.savetxt(file, table, header="t v")
    assert read(write(file.getvalue())) == table.T.tolist()
    monkeypatch.setattr(text, "_MAX_BYTES", 2**10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(write(file.getvalue()))


@settings(max_examples=300)
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
    st.sampled_from(["", "t{}v\n", "A title\n\n", "# 1 2\n"]),
)
def test_any_table_reads_right_or_is_called_ambiguous(write, times, delimiter, comma, head):
    mark = "," if comma and delimiter != "," else "."
    rows = (delimiter.join(repr(v).replace(".", mark) for v in (t, -t / 3)) for t in times)
    try:
        found = read(write(head.format(delimiter) + "\n".join(rows)))
    except ValueError as error:
        assert "may be decimal or mark the thousands" in str(error)
    else:
        assert found == [times, [-t / 3 for t in times]]


@settings(max_examples=400)
@given(
    st.sampled_from([CLEAN, GERMAN]),
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text('\n\t ,;."#-e1j|\0', max_size=5).map(str.encode),
)
@pytest.mark.filterwarnings("ignore:.*the first two are used")
def test_any_bytes(write, content, at, cut, junk):
    data = content.encode()
    try:
        times, values = read(write(data[:at] + junk + data[at + cut :]))
    except ValueError as error:
        assert "pulse.csv: " in str(error)
    else:
        assert (np.diff(times) > 0).all() and np.isfinite(values).all()
