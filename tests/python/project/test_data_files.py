import gzip

import pytest

from support.data_files import DataError, read_libsvm, read_monks

LIBSVM = "+1 1:0.5 3:2\n-1\n\n-1 2:-1e1  # a comment\n"


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM.encode(),
        LIBSVM.replace("\n", "\r").encode(),
        LIBSVM.replace("\n", "\r\n").replace(" ", "\t").encode("utf-8-sig"),
        LIBSVM.encode("utf-16"),
        gzip.compress(LIBSVM.encode(), mtime=0),  # Test ids must not depend on the clock.
        b"2 0:0.5 2:2\n1\n1 1:-10",
    ],
)
def test_libsvm_files_as_people_save_them(content, tmp_path):
    (tmp_path / "rows").write_bytes(content)
    features, labels = read_libsvm(tmp_path / "rows")
    assert features.to_dense().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, -10, 0]]
    assert labels.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_libsvm, None, "No such file"),
        (read_libsvm, b"", "no rows"),
        (read_libsvm, b"1 1:1\n-1 2", "line 2: expected index:value, got '2'"),
        (read_libsvm, b"1 1:0,5", "line 1: .*'0,5'"),
        (read_libsvm, b"1 1:nan", "not a finite number"),
        (read_libsvm, b"1 1:1 1:2", "feature 1 is given twice"),
        (read_libsvm, b"1\n2\n3", "expected two classes, found 3"),
        (read_libsvm, b"1 1:\xe9", "not UTF-8"),
        (read_libsvm, gzip.compress(b"1 1:1", mtime=0)[:-3], "Compressed file ended"),
        (read_monks, b"1 1 1 1", "line 1: expected a class, six attributes"),
        (read_monks, b"1 1 1 3 1 1 1 id", "an attribute with 2 values is 3"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(read, content, message, tmp_path):
    if content is not None:
        (tmp_path / "rows").write_bytes(content)
    with pytest.raises(DataError, match=f"rows.*{message}"):
        read(tmp_path / "rows")


def test_monks_are_one_hot(tmp_path):
    (tmp_path / "rows").write_text(" 1 2 1 2 3 4 1 data_9\n")
    inputs, targets = read_monks(tmp_path / "rows")
    assert (inputs[0].nonzero().flatten().tolist(), targets.tolist()) == (
        [1, 3, 7, 10, 14, 15],
        [[1]],
    )
