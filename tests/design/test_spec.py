import pytest

from stopwise import InputError
from stopwise_design import design, load_spec
from support import PROBLEMS

OTHER = "[hypotheses.b]\npmf = [0.1, 0.9]\nmax_error = 0.1\n"
NORM = 'law = {family = "norm"}\nmax_error = 0.1'


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pmf = [0.5, 0.5]\nmax_eror = 0.1", r"hypotheses\.a: unknown field 'max_eror'. Did you mean 'max_error'"),
        (
            "pmf = [0.5, 0.5]\nmax_error = 0.1\nerror_cost = 3",
            r"hypotheses\.a: has both max_error and error_cost. Keep",
        ),
        ("pmf = [0.5, 0.5]", r"hypotheses\.a: has neither"),
        ("pmf = [0.5, 0.4]\nmax_error = 0.1", r"hypotheses\.a\.pmf: the masses sum to 0\.9"),
        ("pmf = [1.5, -0.5]\nmax_error = 0.1", r"hypotheses\.a\.pmf\[1\]: should be greater"),
        ("pmf = [0.5, 0.25, 0.25]\nmax_error = 0.1", r"hypotheses\.b\.pmf: has 2 entries"),
        ("pmf = [[0.5, 0.5], [1, 0]]\nmax_error = 0.1", r"has 2 rows.*\[memory\]"),
        ("pmf = []\nmax_error = 0.1", r"hypotheses\.a\.pmf: should have at least 1 item"),
        ("lower = [0.6, 0.6]\nupper = [1, 1]\nmax_error = 0.1", r"hypotheses\.a\.lower: sums to 1\.2"),
        ("lower = [0, 0]\nupper = [0.2, 0.2]\nmax_error = 0.1", r"hypotheses\.a\.upper: sums to 0\.4"),
        ("lower = [0.5, 0]\nupper = [0.4, 1]\nmax_error = 0.1", "lower is above upper at symbol 0"),
        ("lower = [0.5, 0]\nmax_error = 0.1", "go together"),
        ("pmf = [0.5, 0.5]\nband = [1.1, 2]\nmax_error = 0.1", "cannot sum to one"),
        ('pmf = [0.5, 0.5]\nmax_error = "1%"', r"hypotheses\.a\.max_error: should be a valid number"),
        ("pmf = [0.5, 0.5]\nmax_error = nan", r"hypotheses\.a\.max_error: should be"),
        ("pmf = [0.5, 0.5]\nmax_error = 0,1", "not valid TOML.*line 3"),
        ('law = {family = "poison", mu = 1}', "no family 'poison'. Did you mean 'poisson'"),
        ('law = {family = "norm", scael = 1}', "unknown parameter 'scael'. Did you mean 'scale'"),
        ('law = {family = "norm", scale = -1}', r"hypotheses\.a\.law: .*outside the range"),
        ('law = {family = "gamma"}', "'a' is missing"),
        (NORM, r"hypotheses\.a\.law: has no masses"),
        (f'{NORM}\n[[run_length]]\nunder = "bb"', r"run_length\[0\]\.under: no hypothesis is named 'bb'"),
        (f"{NORM}\n[observation]\nedges = [1, 0]", "edges must rise"),
        (f'{NORM}\n[memory]\nkind = "ar"', "needs coefficients"),
        (f'{NORM}\n[memory]\nkind = "table"\nnext = [[0, 2]]', r"memory\.next"),
        (f'{NORM}\n[memory]\nkind = "previous"\ninitial = 2', r"memory\.initial"),
        (f'{NORM}\n[watch]\nnormal = "a"', r"watch\.false_alarm_every: is missing"),
    ],
)
def test_one_message_names_the_file_the_field_and_the_remedy(tmp_path, body, message):
    path = tmp_path / "wrong.toml"
    path.write_text(f"[hypotheses.a]\n{body}\n{OTHER}")
    with pytest.raises(InputError, match=message) as caught:
        design(load_spec(path))
    assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_spec_as_windows_saves_it(tmp_path, encoding):
    text = "# caf\u00e9\n" + (PROBLEMS / "rds_cpu.toml").read_text()
    (tmp_path / "spec.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_spec(tmp_path / "spec.toml").document() == load_spec(PROBLEMS / "rds_cpu.toml").document()
