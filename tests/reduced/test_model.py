import numpy as np
import pytest
from toy import random_model

from spod_fenicsx import InputError, load_controller, load_model


def test_the_named_blocks_add_up_to_the_tensor():
    model, generator = random_model(0, parameters=3), np.random.default_rng(1)
    mu, z, u = (generator.standard_normal(size) for size in (3, 4, 2))
    blocks, w = model.operators(mu), np.concatenate([[1], mu, z, u])
    total = blocks["f"] + (blocks["A"] + blocks["C"]) @ z + blocks["B"] @ u
    total += blocks["F"] @ z @ z + blocks["F_yu"] @ u @ z + blocks["F_uu"] @ u @ u
    np.testing.assert_allclose(total, np.einsum("ijk,j,k", model.dynamics, w, w), atol=1e-13)


def test_a_model_survives_its_file(tmp_path):
    model = random_model(0, parameters=1, scheme="bdf2", bound=2.0)
    model.save(tmp_path / "m.npz")
    loaded = load_model(tmp_path / "m.npz")
    assert loaded.grid == model.grid
    for name, value in model.arrays().items():
        np.testing.assert_array_equal(loaded.arrays()[name], value)


def _truncate(path):
    path.write_bytes(path.read_bytes()[:-200])


def _flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[1200] ^= 1
    path.write_bytes(content)


def _rewrite(**changes):
    return lambda path: np.savez(path, **{k: v for k, v in (dict(np.load(path)) | changes).items() if v is not None})


@pytest.mark.parametrize(
    ("spoil", "word"),
    [
        (_truncate, "truncated"),
        (_flip_a_bit, "damaged"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.unlink(), "No such file"),
        (_rewrite(format_version=99), "Upgrade"),
        (_rewrite(format_version=None), "format version"),
        (_rewrite(dynamics=None), "dynamics"),
        (_rewrite(dynamics=np.array([{}], dtype=object)), "another format"),
    ],
)
def test_a_spoilt_file_is_named(tmp_path, spoil, word):
    random_model(0).save(tmp_path / "m.npz")
    spoil(tmp_path / "m.npz")
    with pytest.raises(InputError, match=word):
        load_model(tmp_path / "m.npz")


def test_a_model_is_not_a_controller(tmp_path):
    random_model(0).save(tmp_path / "m.npz")
    with pytest.raises(InputError, match="holds a model"):
        load_controller(tmp_path / "m.npz")


@pytest.mark.parametrize("mu", [[1.0], [1.0, np.nan]])
def test_a_bad_mu_is_refused(mu):
    with pytest.raises(InputError, match="2 finite"):
        random_model(0, parameters=2).at(mu)
