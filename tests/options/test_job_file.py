import pytest

from ebdask.base.errors import InputError
from ebdask.options.job_file import read_job_file

KNOWN = ["estimate", "margin_level", "storage_options"]
JOB = 'estimate = "Δ lift"\nmargin-level = 0.9\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(write, encoding, line_end):
    path = write(JOB.replace("\n", line_end).encode(encoding), "job.toml")
    assert read_job_file(str(path), KNOWN) == {"estimate": "Δ lift", "margin_level": 0.9}


def test_relative_paths_start_at_the_job_file(write, tmp_path):
    path = write('input = "data/*.csv"\noutput = "memory://out"', "jobs/job.toml")
    expected = {"input": str(tmp_path / "jobs/data/*.csv"), "output": "memory://out"}
    assert read_job_file(str(path), KNOWN) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('estimat = "a"', "unknown key 'estimat'. Did you mean 'estimate'"),
        ('[job]\nestimate = "a"', r"remove the line \[job\]"),
        ("margin_level = 1\nmargin-level = 2", "twice"),
        ("estimate = “a”", "line 1.*curly quotes"),
        ("\nestimate = lift", "line 2.*needs quotes"),
        ('input = "C:\\data\\a.csv"', "single quotes"),
        ('input = "C:\\temp"', "single quotes"),
        ("input = 3", "must be a path"),
        ('\nestimate = "é"'.encode("cp1252"), r"line 2\). Save it as UTF-8"),
    ],
)
def test_mistakes_are_explained(write, content, message):
    with pytest.raises(InputError, match=message):
        read_job_file(str(write(content, "job.toml")), KNOWN)


def test_a_syntax_error_does_not_print_a_secret(write):
    with pytest.raises(InputError, match="not valid TOML") as caught:
        read_job_file(str(write("storage_options = {secret = hunter2}", "job.toml")), KNOWN)
    assert "hunter2" not in str(caught.value)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read job file .*none\.toml"):
        read_job_file(str(tmp_path / "none.toml"), KNOWN)
