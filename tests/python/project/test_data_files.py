import bz2
import gzip

import pytest

from support.data_files import (
    DataError,
    read_bundle,
    read_g2o,
    read_libsvm,
    read_monks,
    read_numbers,
)

LIBSVM = "+1 1:0.5 3:2\n-1\n\n-1 2:-1e1  # a comment\n"
G2O = b"VERTEX_SE2 7 1 2 3\nVERTEX_SE2 4 0 0 0\nFIX 4\nEDGE_SE2 4 7 1 2 3 9 1 2 8 3 7\n"
BUNDLE = b"1 2 1\n0 1 -3.5 2e1\n" + b"".join(b"%d\n" % i for i in range(15))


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
        (read_numbers, b"1 2\n3", "line 2: it has 1 columns"),
        (read_g2o, b"VERTEX_SE3:QUAT 0", "line 1: expected VERTEX_SE2 or EDGE_SE2"),
        (read_g2o, G2O[:-3], "line 4: EDGE_SE2 needs 11 fields, got 10"),
        (read_g2o, G2O.replace(b"4 7", b"4 5"), "names vertex 5"),
        (read_g2o, G2O.replace(b"2 7", b"2 4"), "given twice"),
        (read_g2o, G2O.replace(b"9", b"-9"), "not positive definite"),
        (read_bundle, BUNDLE[:-3], "call for 22 numbers, got 21"),
        (read_bundle, BUNDLE.replace(b"0 1 -", b"1 1 -"), "a camera or a point that is not there"),
        (read_bundle, bz2.compress(BUNDLE)[:-9], "Compressed data ended"),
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


def test_a_pose_graph_is_numbered_by_its_ids(tmp_path):
    (tmp_path / "rows").write_bytes(G2O)
    assert [own.tolist() for own in read_g2o(tmp_path / "rows")] == [
        [[0, 0, 0], [1, 2, 3]],
        [[0, 1]],
        [[1, 2, 3]],
        [[[9, 1, 2], [1, 8, 3], [2, 3, 7]]],
    ]


def test_a_scene_may_be_packed(tmp_path):
    (tmp_path / "rows").write_bytes(bz2.compress(BUNDLE))
    assert [own.tolist() for own in read_bundle(tmp_path / "rows")] == [
        [[*range(9)]],
        [[9, 10, 11], [12, 13, 14]],
        [[0, 1]],
        [[-3.5, 20]],
    ]
