"""Plans and studies as people and spreadsheets save them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cbo_bench
from cbo_bench.runs.plans import plan_to_csv
from cbo_bench.studies.files import load_study

STUDY = 'tasks = ["tunnel"]\noptimizers = ["cbo", "evosax:CMA_ES"]\nseeds = [0, 1, 2]\nmax_evals = 100_000\n'
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "upper case": lambda text: text.upper().encode(),
}
CSV_FORMS = {
    "plain": lambda text: text,
    "no header": lambda text: text.split("\n", 1)[1],
    "title": lambda text: "My plan, 2nd try\n" + text,
    "title alone": lambda text: "My plan\n" + text.split("\n", 1)[1],
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",") + ";;\n",
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "quotes": lambda text: "".join(
        f'"{line.replace(",", chr(34) + "," + chr(34))}"\n'.replace(".", ",") for line in text.split()
    ),
}


@pytest.mark.parametrize("encode", SAVED_AS.values(), ids=SAVED_AS)
def test_plans_and_studies_read_the_same(encode):
    for plan in (np.array([[1.5, -2e-7], [0.25, 1234.0], [3, 0]]), np.array([[0.5], [-1.125]])):
        for name, form in CSV_FORMS.items():
            Path("plan.csv").write_bytes(encode(form(plan_to_csv(plan))))
            np.testing.assert_array_equal(cbo_bench.read_plan("plan.csv", plan.shape), plan, name)
    Path("study.toml").write_bytes(encode(STUDY))
    expected = cbo_bench.Study(
        tasks=["tunnel"], optimizers=["cbo", "evosax:CMA_ES"], seeds=range(3), max_evals=1e5
    )
    assert load_study("study.toml") == expected


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(1, 3)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    )
)
def test_plans_round_trip_exactly(plan):
    Path("plan.csv").write_text(plan_to_csv(plan))
    np.testing.assert_array_equal(cbo_bench.read_plan("plan.csv", plan.shape), plan)


@pytest.mark.parametrize("text", ["u1,u0\n2,1\n4,3", ",0,1\n0,1,2\n1,3,4", "Time,U0,U1\n0,1,2\n0.5,3,4"])
def test_columns_are_found_by_name(text):
    Path("plan.csv").write_text(text)
    assert cbo_bench.read_plan("plan.csv", (2, 2)).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"u0,u1\n1,5,2,5\n3,4", "line 2: expected 2 value.*found 4"),
        (b"1.5;2\n1,234;4", "line 2: .*thousands"),
        (b"1,x\n3,4", "line 1: 'x' is not"),
        (b"1,2\nnan,4", "line 2: 'nan' is not a finite"),
        (b"1,2\n,4", "line 2: '' is not"),
        (b"1,2", "found 1 rows.*2 knots"),
        (b"u0,u1,u2\n1,2,3\n4,5,6", "line 1: the header"),
        (b"1,2\n3,4\xe9", "line 2: .* is not a finite number"),
        (b"", "no numbers"),
    ],
)
def test_an_unclear_plan_names_file_line_and_cause(content, message):
    Path("plan.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"plan.csv.*{message}"):
        cbo_bench.read_plan("plan.csv", (2, 2))


@pytest.mark.parametrize(
    "text",
    [
        "# u1,u0\n2,1\n4,3",
        "# u1,u0\n2 1\n4 3",
        "# u1 u0\n0 2 1\n1 4 3",
        "# u0 is the hip, and not the knee\n1,2\n3,4",
        "u1 (Nm),u0 (Nm)\n2,1\n4,3",
        "u0,u1,notes\n1,2,\n3,4,fast; then slow",
        "notes,u0,u1\n,1,2\na|b;c,3,4",
        'u0;u1;notes\n1;2;"two\nlines"\n3;4;a; b',
        "1,2,first\n3,4,a;b",
        "#,u0,u1\n1,1,2\n2,3,4",
        "#\thip\tknee\n1\t1\t2\n2\t3\t4",
        "Plan,2024\nu0,u1\n1,2\n3,4",
        "Plan,2024\n1,2\n3,4",
        "2024\nu1;u0\n2;1\n4;3",
        ",,\n,u0,u1\n,1,2\n,3,4",
        "1, 2.0\n3, 4.0",
        "Café\nu1 (Nm) u0 (Nm)\n2 1\n4 3",
        "# u0 (Nm) u1 (Nm)\n0 1 2\n1 3 4",
    ],
)
def test_ordinary_files_are_read(text):
    Path("plan.csv").write_text(text, "cp1252")
    assert cbo_bench.read_plan("plan.csv", (2, 2)).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("knot,u0\n0,5\n1,3\n2,7", [5, 3, 7]),
        (",u0\n0,5\n1,3\n2,7", [5, 3, 7]),
        (",0\n0,5\n1,3\n2,7", [5, 3, 7]),
        ("u0,knot\n5,0\n3,1\n7,2", [5, 3, 7]),
        ("time (s),force\n0,5\n1,3\n2,7", [5, 3, 7]),
        ("knot,force\n0,-5\n1,3\n2,7", [-5, 3, 7]),
        ("u0\n0,5\n1,3\n2,7", [0.5, 1.3, 2.7]),
        ("knot;u0\n0;0,5\n1;1,3\n2;2,7", [0.5, 1.3, 2.7]),
        ("4,5\n1,3\n2,7", [4.5, 1.3, 2.7]),
        ("4,5 slow\n1,3 fast\n2,7 stop", [4.5, 1.3, 2.7]),
    ],
)
def test_with_one_control_the_header_says_what_a_comma_is(text, values):
    Path("plan.csv").write_text(text)
    assert cbo_bench.read_plan("plan.csv", (3, 1)).ravel().tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,3\n2,7", "line 1: '0,5' may be one number or two"),
        ("knot\n0\n1\n2", "line 1: the header is knot; expected u0"),
        ("u0\n1\n#N/A\n3\n4", "line 3: '#N/A' is not"),
        ("#DIV/0!\n1\n2\n3", "line 1: '#DIV/0!' is not"),
        ("1\n2\n" + "1" * 30_000 + "x", "line 3: .* is not a finite number"),
        ("1\n2\n" + "1" * 300_000, "line 3: .* is not a finite number"),
        ("1\n" * 500_000, "should have 3 rows, has 500,000"),
        ("1\n" * 1_500_000, "limit of 2 MB"),
    ],
    ids=["ambiguous", "index alone", "error", "first error", "digits", "huge cell", "rows", "bytes"],
)
def test_what_cannot_be_a_plan_is_refused(text, message):
    Path("plan.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        cbo_bench.read_plan("plan.csv", (3, 1))
