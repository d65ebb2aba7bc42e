import json
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb
from jaxrb.files import storage
from jaxrb.files.text import fold, parse_number, tidy
from jaxrb.model.examples import EXAMPLES
from tests.instances import THREE, bandits

SUFFIXES = [".json", ".csv", ".npz", ".mat"]
HEADER = "state,action,next state,probability,reward"
ROWS = [
    "bon,wait,bon,0.75,1.5",
    "bon,wait,usé,0.25,-0.5",
    "bon,fix,bon,1,0",
    "usé,wait,usé,1,0.2",
    "usé,fix,bon,1,-1",
]
labels = st.text(
    st.characters(exclude_categories=["Cs", "Cc"], max_codepoint=0xFFFF), min_size=1, max_size=6
) | st.sampled_from(["=1+1", "'", "'=", "-1", "#", 'a,"b', "a;b", "@x", "state"])
labels = labels.map(tidy).filter(bool)


def assert_same(first, second):
    for name, value in vars(first).items():
        np.testing.assert_array_equal(vars(second)[name], value, err_msg=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def from_text(folder, text, encoding="utf-8", name="model.csv", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return jaxrb.load(folder / name, **options)


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(bandit=bandits(), data=st.data())
def test_round_trip(suffix, folder, bandit, data):
    def distinct(count):
        drawn = st.lists(labels, min_size=count, max_size=count, unique_by=fold)
        return data.draw(
            st.none() | drawn.filter(lambda names: set(names) != set(map(str, range(count))))
        )

    bandit = bandit.replace(
        states=distinct(bandit.num_states),
        actions=distinct(2),
        name=data.draw(st.none() | labels),
        rewards=bandit.rewards * 1.234,
    )
    jaxrb.save(bandit, folder / f"trip{suffix}")
    assert_same(bandit, jaxrb.load(folder / f"trip{suffix}"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_examples_and_batches_round_trip(suffix, folder):
    batches = [] if suffix == ".csv" else [jaxrb.random_bandits(3, 4), jaxrb.random_bandits(1, 2)]
    for bandit in [*map(jaxrb.example, EXAMPLES), *batches]:
        jaxrb.save(bandit, folder / f"trip{suffix}")
        assert_same(bandit, jaxrb.load(folder / f"trip{suffix}"))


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


@settings(max_examples=300)
@given(
    suffix=st.sampled_from(SUFFIXES[:3]),
    place=st.floats(0, 1),
    cut=st.integers(0, 30),
    junk=st.binary(max_size=4),
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_damaged_file_loads_or_is_refused_but_never_crashes(folder, suffix, place, cut, junk):
    path = folder / f"damaged{suffix}"
    jaxrb.save(jaxrb.example("adherence"), path)
    data = path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + junk + data[at + cut :])
    try:
        np.testing.assert_allclose(jaxrb.load(path).transitions.sum(-1), 1)
    except jaxrb.InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ROWS[2], f"{ROWS[2]}\nBON,fix,bon,1,0", "line 5.*already given on line 4"),
        (ROWS[2], "", "line 2: state 'bon' with action 'fix' has no rows"),
        ("0.75", "0.7", "line 2, 3.*sum to 0.95"),
        ("0.75", "75", "line 2.*Is a % missing"),
        ("0.75", "0,75", "line 2 has more cells"),
        ("0.75", "3-Apr", "line 2.*not a number"),
        ("1.5", '"1,500"', "line 2.*ambiguous"),
        ("1.5", "", "line 2: reward is missing"),
        ("wait,usé,0.25", "wait,use,0.25", "line 3.*'use' has no rows"),
        ("usé,fix", "usé,mend", r"exactly two actions.*'mend' \(line 6\)"),
        ("wait", "run", "which of .* uses the budget"),
        ("reward", "cost", "line 1: the header has no column 'reward'"),
        ("reward", "reward,Reward", "more than one column for 'reward'"),
    ],
)
def test_what_is_wrong_with_a_table_comes_with_its_line(folder, old, new, message):
    with pytest.raises(jaxrb.InputError, match=message):
        from_text(folder, "\n".join([HEADER, *ROWS]).replace(old, new), alpha=0.5)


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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"budgte": "at-most"}, "Did you mean 'budget'"),
        ({"Alpha": 0.3}, "given twice"),
        ({"rewards": [[0, None]] * 3}, r"rewards\[0\]\[1\] is null"),
        ({"transitions": None}, "transitions is missing"),
        ({"states": ["a", "a", "b"]}, "more than once"),
    ],
)
def test_bad_json(folder, change, message):
    fields = {
        "transitions": THREE.transitions.tolist(),
        "rewards": THREE.rewards.tolist(),
        "alpha": "2/5",
    }
    assert from_text(folder, json.dumps(fields), name="model.json").alpha == 0.4
    with pytest.raises(jaxrb.InputError, match=message):
        from_text(folder, json.dumps(fields | change), name="model.json")


def test_matlab_matrices(folder):
    variables = {f"P{a}": THREE.transitions[:, a] for a in (0, 1)} | {
        f"R{a}": THREE.rewards[:, [a]] for a in (0, 1)
    }
    scipy.io.savemat(folder / "model.mat", variables | {"alpha": 0.4}, do_compression=True)
    assert_same(THREE.replace(name=None), jaxrb.load(folder / "model.mat"))


def test_pickles_are_refused(folder):
    np.savez(folder / "objects.npz", transitions=np.array([{}], object))
    for name in ("model.pkl", "model.json", "model.npz"):
        (folder / name).write_bytes(pickle.dumps([1]))
    for name in ("objects.npz", "model.pkl", "model.json", "model.npz"):
        with pytest.raises(jaxrb.InputError, match="pickled data is refused"):
            jaxrb.load(folder / name)


def test_limits_are_checked_before_reading(folder, monkeypatch):
    with (
        zipfile.ZipFile(folder / "huge.npz", "w") as archive,
        archive.open("transitions.npy", "w") as stream,
    ):
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 2, 10**6)}
        )
    with (folder / "huge.csv").open("wb") as stream:
        stream.truncate(storage.MAX_TEXT_BYTES + 2**20)
    scipy.io.savemat(folder / "huge.mat", {"transitions": np.zeros(10**6)}, do_compression=True)
    monkeypatch.setattr("jaxrb.files.mat_format.MAX_UNPACKED_BYTES", 2**20)
    for name in ("huge.npz", "huge.csv", "huge.mat"):
        with pytest.raises(jaxrb.InputError, match="the limit is"):
            jaxrb.load(folder / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.replacing(tmp_path / "kept") as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_applied_models_take_parameters():
    assert jaxrb.example("maintenance", states=9, wear=0.5).num_states == 9
    # With a perfect channel, round robin over four sensors keeps the mean age at 2.5.
    assert jaxrb.solve_lp(jaxrb.example("age-of-information", success=1)).value == pytest.approx(
        -2.5
    )
    assert jaxrb.solve_lp(jaxrb.example("adherence", effect=0)).price == 0
    with pytest.raises(jaxrb.InputError, match="Did you mean 'wear'"):
        jaxrb.example("maintenance", ware=0.1)
