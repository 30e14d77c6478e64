import pytest


def test_the_command_reports_planning_time_against_real_time(cbo, toy):
    output = cbo(
        "mpc", toy, "--optimizer", "pycma", "--duration", 1, "--population", 16, "--out", "episode.gif"
    )
    assert "10 steps of 0.1 s" in output
    assert "against 100 ms of real time" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--duration 1e9",
            "--duration 1e+09 at an --interval of 0.1 s is 1e+10 controls; the limit is 100,000",
        ),
        ("--duration 1e308 --interval 1e-9", "the limit is 100,000"),
        ("--setting lookahead=1e6", "1e+07 control intervals"),
        ("--duration 386 --out long.gif", "--duration may be at most 385 s"),
    ],
)
def test_a_size_that_is_too_large_is_refused_by_its_flag(cbo, toy, flags, message):
    assert message in cbo("mpc", toy, *flags.split(), code=2)
