import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb
from jaxrb.files.cells.text import parse_number
from tests.files.helpers import HEADER, ROWS, from_text


@settings(max_examples=200)
@given(
    delimiter=st.sampled_from(",;\t|"),
    order=st.permutations(range(5)),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    chances=st.sampled_from([("0.75", "0.25"), ("75%", "25 %"), ("3/4", "¼"), ("7.5E-1", ".25")]),
    title=st.sampled_from([[], ["Machines, by state"], ["sep=;"], ["", "Notes; action list", ""]]),
    shout=st.booleans(),
    pad=st.sampled_from(["", " ", "\u00a0"]),
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_table_as_people_save_it(
    folder, delimiter, order, encoding, newline, chances, title, shout, pad
):
    cells = [line.split(",") for line in [HEADER, *ROWS]]
    cells[1][3], cells[2][3] = chances
    for row in cells if shout else ():
        row[2] = row[2].upper()
    lines = [delimiter.join(pad + row[k] + pad for k in order) for row in cells]
    lines = [line.replace(".", ",") if delimiter == ";" else line for line in lines]
    bandit = from_text(folder, newline.join([*title, "alpha: 20%", *lines]), encoding)
    assert (bandit.states, bandit.actions, bandit.alpha) == (("bon", "usé"), ("wait", "fix"), 0.2)
    assert bandit.transitions.tolist() == [[[0.75, 0.25], [1, 0]], [[0, 1], [1, 0]]]
    assert bandit.rewards.tolist() == [[1, 0], [0.2, -1]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ROWS[2], f"{ROWS[2]}\nBON,fix,bon,1,0", "line 5.*already given on line 4"),
        (ROWS[2], "", "line 2: state 'bon' with action 'fix' has no rows"),
        ("0.75", "0.7", "line 2, 3.*sum to 0.95"),
        ("0.75", "75", "line 2.*Is a % missing"),
        ("0.75", "0,75", "line 2 has more cells"),
        ("0.75", "3-Apr", "line 2.*not a number"),
        (
            "reward\n",
            "reward,Cost ($)\nusé,fix,usé,0,0,5\n",
            r"column 'Cost \(\$\)' beside the rewards",
        ),
        (
            HEADER,
            f"budjet,at-most\n{HEADER}",
            "line 1: unknown setting 'budjet'. Did you mean 'budget'",
        ),
        ("1.5\nbon,wait,usé,0.25,-0.5", "$1\nbon,wait,usé,0.25,2 €", "several currencies"),
        ("1.5", "-inf", "line 2.*forbidden on some rows only"),
        ("1.5", "", "line 2: reward is missing"),
        ("wait,usé,0.25", "wait,use,0.25", "line 3.*'use' has no rows"),
        ("usé,fix", "usé,mend", r"exactly two actions.*'mend' \(line 6\)"),
        ("wait", "run", "which of .* uses the budget"),
        ("reward", "score", "line 1: the header has no column 'reward'"),
        ("reward", "reward,Reward", "more than one column for 'reward'"),
    ],
)
def test_what_is_wrong_with_a_table_comes_with_its_line(folder, old, new, message):
    with pytest.raises(jaxrb.InputError, match=message):
        from_text(folder, "\n".join([HEADER, *ROWS]).replace(old, new), alpha=0.5)


@pytest.mark.parametrize(
    ("chance", "amount", "value"),
    [
        ("0.5", "-$3,125", -3125),
        ("0.5", "$ (3,125)", -3125),
        ("0,5", "1.250 €", 1250),
        ("0,5", "EUR -1.250", -1250),
        ("0,5", "1,250 €", 1.25),
        ("1/2", "₹1,25,000", 125000),
        ("1/2", "R$ 1.250,50", 1250.5),
        ("0.5", "$ -", 0),
        ("0.5", "forbidden", -np.inf),
        ("1/2", "1.250 €", None),
        ("1/2", "1,250", None),
    ],
)
@pytest.mark.parametrize("delimiter", ",;")
def test_money_is_read_when_the_other_numbers_settle_it(folder, delimiter, chance, amount, value):
    rows = [
        [s, a, t, chance, amount if s == a == "1" else "0"]
        for s in "01"
        for a in "01"
        for t in "01"
    ]
    text = "\n".join(delimiter.join(f'"{c}"' for c in row) for row in [HEADER.split(","), *rows])
    if value is None:
        with pytest.raises(jaxrb.InputError, match=r"line 8.*ambiguous"):
            from_text(folder, text, alpha=0.5)
    else:
        assert from_text(folder, text, alpha=0.5).rewards[1, 1] == value


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (["capacity,12", HEADER, *ROWS], "line 1, 'capacity'"),
        (["interest: 0.9", HEADER, *ROWS], "'interest'"),
        (["budget,", HEADER, *ROWS], "'budget'"),
        ([f"{HEADER},notes", f"{ROWS[0]},new", *ROWS[1:]], "column 'notes'"),
    ],
)
def test_what_is_ignored_is_named(folder, lines, named):
    with pytest.warns(jaxrb.JaxrbWarning, match=f"Ignored.*{named}"):
        from_text(folder, "\n".join(lines), alpha=0.5)


@pytest.mark.filterwarnings("error")
def test_titles_and_comments_draw_no_warning(folder):
    lines = [
        "Budget plan 2031",
        "# by: me",
        "budget at most",
        "alpha 25%",
        f"{HEADER},unused",
        *ROWS,
    ]
    bandit = from_text(folder, "\n".join(lines))
    assert (bandit.alpha, bandit.budget) == (0.25, "at-most")


def test_options_supply_what_the_table_lacks(folder):
    text = (
        "\n".join([HEADER, *ROWS]).replace("wait", "1").replace("fix", "2").replace("usé", "плохо")
    )
    with pytest.raises(jaxrb.InputError, match="which of"):
        from_text(folder, text, alpha=0.5)
    with pytest.raises(jaxrb.InputError, match="--alpha"):
        from_text(folder, text, pull="2")
    (folder / "model.csv").write_bytes(text.encode("cp1251"))
    bandit = jaxrb.load(
        folder / "model.csv", alpha=0.3, pull="2", encoding="cp1251", budget="at-most"
    )
    assert (bandit.states[1], bandit.actions, bandit.budget) == ("плохо", ("1", "2"), "at-most")


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1,234", ",", 1.234),
        ("1 234", ".", 1234),
        ("($2.50)", ".", -2.5),
        ("\u22123", None, -3),
        ("7%", None, 0.07),
        ("1e-18%", ".", 1e-20),
    ],
)
def test_numbers(text, mark, value):
    assert parse_number(text, mark) == value


@pytest.mark.parametrize("text", ["1½", "1/0", "nan", "1_0", "1,2,3", "1.234", "2²", "5 6"])
def test_what_is_not_surely_a_number_is_refused(text):
    with pytest.raises(jaxrb.InputError):
        parse_number(text, None)
