import re

import pytest

from hsbl_jax.files import load_study
from hsbl_jax.files.study.starter import write_starter


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: f"```toml\n{text}```\n",
        lambda text: text.replace(" = ", "\xa0=\xa0"),
        lambda text: re.sub('"(.*?)"', r"“\1”", text),
        lambda text: re.sub(r"= ([\d.]+)", r'= "\1"', text),
        lambda text: re.sub(r"(?m)= (\d)$", r"= \1.0", text),
    ],
    ids=["a code fence", "no-break spaces", "curly quotes", "numbers as text", "whole decimals"],
)
def test_the_starter_reads_alike_after_a_web_page_or_a_word_processor(tmp_path, retype):
    def meaning(study):
        return study.model.fingerprint, study.after.fingerprint, study.threshold, study.title

    path = write_starter(tmp_path)
    expected = meaning(load_study(path))
    path.write_text(retype(path.read_text("utf-8")), "utf-8")
    assert meaning(load_study(path)) == expected
