import jax
import jax.numpy as jnp
import numpy as np
import pytest

from operating_models.compiling import program_cache
from operating_models.compiling.programs import in_turn, one_by_one, program


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache, "folder", tmp_path)
    return tmp_path


def test_programs_that_read_different_arguments_are_kept_apart(cache):
    assert program()(lambda a, b: a + 1)(1.0, 10.0) == 2
    assert program()(lambda a, b: b + 1)(1.0, 10.0) == 11
    assert len(list(cache.glob("program-*"))) == 2


def test_a_users_function_gets_no_shortcut(cache):
    assert [program()(lambda x, k=k: x * k)(3.0) for k in (2, 5)] == [6, 15]
    assert not list(cache.glob("shortcut-*"))


def test_a_damaged_cache_is_made_again(cache):
    program()(lambda x: x * 2)(3.0)
    for path in cache.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    assert program()(lambda x: x * 2)(3.0) == 6


def test_in_turn_equals_vmap_although_arguments_go_unused():
    def each(x, unused, dropped, empty):
        def one(row, spare):
            return {"y": jnp.cumsum(row) + jnp.where(False, dropped, 0) + empty.sum()}

        return in_turn(one)(x, unused), jax.vmap(one)(x, unused)

    x = np.arange(12.0).reshape(4, 3)
    fused, batched = program()(each)(x, x, 2.0, np.zeros(0))
    np.testing.assert_array_equal(fused["y"], x.cumsum(axis=1))
    np.testing.assert_array_equal(batched["y"], fused["y"])


def test_a_kernel_may_hold_a_large_constant():
    table, x = np.tri(100), np.random.default_rng(0).normal(size=(3, 100))
    found = program()(lambda x: in_turn(lambda row: jnp.exp(table @ row))(x))(x)
    np.testing.assert_allclose(found, np.exp(x.cumsum(axis=1)))


def test_one_by_one_stops_at_its_count():
    first = program()(lambda x, count: one_by_one(lambda x: {"twice": 2 * x}, count)(x))
    assert [first(np.ones(3), n)["twice"].tolist() for n in (1, 3)] == [[2, 0, 0], [2, 2, 2]]
