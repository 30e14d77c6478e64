import pytest

from cbo_bench.studies import toml_text


@pytest.mark.parametrize(
    "text",
    ["a." * 40_000 + "a = 1", "[" + '"a" .' * 40_000 + "a]", "a = " + "[" * 9999, "a = {" + "b." * 40_000],
    ids=["key", "table", "list", "inline table"],
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ValueError, match=r"limit of 32"):
        toml_text.loads(text)


def test_dots_in_text_and_numbers_are_no_nesting():
    assert len(toml_text.loads(f"a = '{'.' * 99}' # {'[' * 99}\nb = {[0.5] * 99}")["b"]) == 99
