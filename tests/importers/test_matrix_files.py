import gzip

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from spod_fenicsx.errors import InputError
from spod_fenicsx.importers.matrix_files import dense, read_matrix

M = np.array([[1.5, 0, -2], [0, 0.25, 0]])
MARKET = "%%MatrixMarket matrix coordinate real general\n% é\n2 3 3\n1 1 1.5\n1 3 -2\n2 2 2.5e-1\n"


def matlab_73(path, matrix):
    """As MATLAB lays it out: after a header block, dense arrays transposed and sparse ones by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse.issparse(matrix):
            group = file.create_group("A")
            group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            group["data"], group["ir"], group["jc"] = (
                matrix.data,
                np.uint64(matrix.indices),
                np.uint64(matrix.indptr),
            )
        else:
            file["A"] = matrix.T
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
        file["other"] = 1.0


GOOD = {
    "a.npy": lambda path: np.save(path, M),
    "named.npz": lambda path: np.savez(path, B=2 * M, A=M),
    "lone.npz": lambda path: np.savez(path, M),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_matrix(M)),
    "dense.mat": lambda path: savemat(path, {"B": 2 * M, "A": M}),
    "sparse.mat": lambda path: savemat(path, {"K": sparse.csc_array(M)}),
    "version4.mat": lambda path: savemat(path, {"A": M}, format="4"),
    "dense73.mat": lambda path: matlab_73(path, M),
    "sparse73.mat": lambda path: matlab_73(path, sparse.csc_array(M)),
    "dense.mtx": lambda path: mmwrite(path, M),
    "sparse.mtx": lambda path: mmwrite(path, sparse.coo_array(M)),
    "a.mtx.gz": lambda path: path.write_bytes(gzip.compress(MARKET.encode())),
    "windows.MTX": lambda path: path.write_text(MARKET + "\n", encoding="utf-16", newline="\r\n"),
    "fortran.mtx": lambda path: path.write_text(MARKET.replace("2.5e-1", "+2.5D-01")),
}
BAD = {
    "missing.npy": lambda path: None,
    "a.csv": lambda path: path.write_text("1,2"),
    "empty.npy": lambda path: path.touch(),
    "text.mat": lambda path: path.write_text("# Created by Octave\n" * 20),
    "pickled.npy": lambda path: np.save(path, sparse.csr_matrix(M)),
    "pickled.npz": lambda path: np.savez(path, A=np.array([{}])),
    "unnamed.npz": lambda path: np.savez(path, K=M, M=M),
    "indices.npz": lambda path: np.savez(path, format="csr", shape=(1, 1), data=[1.0], indices=[7], indptr=[0, 1]),
    "nan.npy": lambda path: np.save(path, M * np.nan),
    "complex.mat": lambda path: savemat(path, {"A": 1j * M}),
    "complex73.mat": lambda path: matlab_73(path, np.ones((2, 2), [("real", float), ("imag", float)])),
    "struct.mat": lambda path: savemat(path, {"A": {"x": M}}),
    "comma.mtx": lambda path: path.write_text(MARKET.replace("1.5", "1,5")),
    "cut.mtx": lambda path: path.write_text(MARKET.removesuffix("2 2 2.5e-1\n")),
    "cut-symmetric.mtx": lambda path: path.write_text("%%MatrixMarket matrix array real symmetric\n3 3\n4\n1\n2\n5\n"),
    "zero-based.mtx": lambda path: path.write_text(MARKET.replace("1 1 1.5", "0 0 1.5")),
    "triangles.mtx": lambda path: path.write_text(
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1"
    ),
}


@pytest.mark.parametrize("name", GOOD)
def test_every_format_gives_the_matrix(tmp_path, name):
    GOOD[name](tmp_path / name)
    assert np.array_equal(dense(read_matrix(tmp_path / name, "A")), M)


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_named(tmp_path, name):
    BAD[name](tmp_path / name)
    with pytest.raises(InputError, match=name):
        read_matrix(str(tmp_path / name), "A")


def test_a_variable_can_be_chosen(tmp_path):
    savemat(tmp_path / "a.mat", {"K": M, "A": 2 * M})
    assert np.array_equal(read_matrix((tmp_path / "a.mat", "K"), "A"), M)


@pytest.mark.parametrize("name", GOOD)
def test_the_content_tells_the_format(tmp_path, name):
    GOOD[name](tmp_path / name)
    assert np.array_equal(dense(read_matrix((tmp_path / name).rename(tmp_path / "tiny.A"), "A")), M)


@pytest.mark.parametrize("name", ["A", "K"])
def test_a_matlab_string_beside_the_matrix_is_passed_over(tmp_path, name):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    path = tmp_path / "a.mat"
    savemat(path, {"x": np.zeros((6, 1), np.uint32)})
    header, handle = path.read_bytes()[:128], path.read_bytes()[128:]
    flags = element(6, np.array([17, 0], "<u4").tobytes())  # the class of opaque objects
    string = element(14, flags + b"".join(element(1, word) for word in (b"title", b"MCOS", b"string")) + handle)
    savemat(path, {name: M})
    path.write_bytes(header + string + path.read_bytes()[128:])
    assert np.array_equal(read_matrix(path, "A"), M)
