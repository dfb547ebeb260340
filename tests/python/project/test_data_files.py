import gzip

import pytest
import torch

from project_files import write_idx
from support.data_files import DataError, read_idx_split, read_libsvm, read_monks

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


def test_idx_files_are_checked(tmp_path):
    images = torch.randint(256, (3, 2, 4))
    with pytest.raises(DataError, match="no file named train-images"):
        read_idx_split(tmp_path, "train")
    write_idx(tmp_path / "train-images-idx3-ubyte", images)
    labels = tmp_path / "train-labels.idx1-ubyte"
    write_idx(labels, torch.arange(3))
    assert [part.tolist() for part in read_idx_split(tmp_path, "train")] == [
        images.tolist(),
        [0, 1, 2],
    ]
    labels.write_bytes(labels.read_bytes()[:-1])
    with pytest.raises(DataError, match=r"train-labels.*2 bytes of data for the shape \(3,\)"):
        read_idx_split(tmp_path, "train")
    write_idx(labels, torch.arange(2))
    with pytest.raises(DataError, match="2 labels for 3 images"):
        read_idx_split(tmp_path, "train")
    write_idx(labels, images)
    with pytest.raises(DataError, match="not an IDX file"):
        read_idx_split(tmp_path, "train")
