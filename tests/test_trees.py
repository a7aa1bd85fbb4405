"""Spaces as pytrees, and catalogues."""

import dataclasses
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import GA, Choice, Integer, Real, Unbounded
from jaxga.problem import build_space, declared_space, describe_space


class Layer(NamedTuple):
    w: object
    b: object


@dataclasses.dataclass
class Steel:
    mu: float
    curve: list
    maker: str


STEELS = {"M19": Steel(5000.0, [1, 2], "one"), "M47": Steel(3000.0, [3, 4], "two")}


@pytest.mark.parametrize(
    ("declared", "names"),
    [
        ({"z": {"w": Real(0, 1, 2), "n": Integer(1, 3)}, "a": (0, 1)}, "z.w[0] z.w[1] z.n a"),
        ([{"w": (0, 1)}, {"w": (2, 3)}], "x[0].w x[1].w"),
        ({"stages": [Real(0, 1), Real(1, 2)]}, "stages[0] stages[1]"),
        (Layer((0, 1), Integer(0, 1)), "w b"),
        (Unbounded([np.ones(2), np.ones(1)]), "x[0][0] x[0][1] x[1][0]"),
        (Unbounded({"net": Layer(np.ones(1), 2.0), "act": np.tanh, "no": None}), "net.w[0] net.b"),
        ({"net": Unbounded(Layer(1.0, 2.0)), "rate": (0, 1)}, "net.w net.b rate"),
    ],
)
def test_a_nest_of_genes_keeps_its_form(declared, names):
    space = build_space(declared)
    assert space.names == names.split()
    values = space.decode(np.linspace(0.4, 0.6, space.size))
    x = space.unpack(values)
    assert type(x) is type(getattr(declared, "start", declared))
    loaded = build_space(declared_space(describe_space(space)))
    assert describe_space(loaded) == describe_space(space) == describe_space(build_space(space))
    assert space.pack(pickle.loads(pickle.dumps(loaded.unpack(values)))).tolist() == values.tolist()


def test_the_parameters_of_a_network_are_searched_from_where_they_stand(tmp_path):
    start = {"hidden": Layer(np.full((2, 2), 5.0), np.zeros(2)), "act": jnp.tanh}

    def loss(p):
        return jnp.sum((p["hidden"].w - 6) ** 2) + jnp.sum(p["act"](p["hidden"].b + 1) ** 2)

    result = jaxga.minimize(loss, Unbounded(start), jaxga.CMAES(), generations=200, runs=2)
    assert isinstance(result.x["hidden"], Layer)
    np.testing.assert_allclose(result.x["hidden"].w, np.full((2, 2, 2), 6), atol=1e-4)
    result.save(tmp_path / "net.npz")
    loaded = jaxga.load(tmp_path / "net.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, [*loaded.x["hidden"]], [*result.x["hidden"]]))
    for initial in (loaded, result.x, result[0].x, [result[0].x]):
        again = jaxga.minimize(
            loss, Unbounded(start), GA(4), initial=initial, generations=0, host=True
        )
        assert again.fun < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_the_objective_gets_the_entry_and_tables_show_the_label(host, tmp_path):
    def cost(x):
        return (x["steel"].mu / 1000 - 3) ** 2 + x["steel"].curve[0] * 0.1 + x["size"]

    space = {"steel": Choice(STEELS), "size": Choice({"=small": 1.0, "large": 2.0})}
    result = jaxga.minimize(cost, space, GA(8), generations=5, runs=2, host=host)
    result.save(tmp_path / "steel.npz")
    for each in (result, jaxga.load(tmp_path / "steel.npz")):
        assert each.labels["steel"].tolist() == each.to_pandas()["steel"].tolist() == ["M47"] * 2
        assert cost(each[0].x) == pytest.approx(1.3) == each.fun[0]
        assert "M47" in repr(each)
        start = {"steel": "M19", "size": "large"}
        only = jaxga.minimize(
            cost, each.space, GA(2), initial=[start] * 2, generations=0, host=host
        )
        assert only.fun == pytest.approx(6.1)
    result.to_csv(tmp_path / "steel.csv")
    assert "M47,'=small" in (tmp_path / "steel.csv").read_text()


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"m": Choice({"a": {"mu": 1}, "b": {"nu": 1}})}, "only one of the entries 'a' and 'b'"),
        ({"m": Choice({"a": {"bh": [1, 2]}, "b": {"bh": [1]}})}, "'bh' has the shape"),
        ({"m": Choice({1: 2.0})}, "labels of a catalogue must be strings"),
        ([Choice({"a": {"mu": 1}})], "needs a dict space"),
        ({"a": {"b": (0, 1)}, "a.b": (0, 1)}, "two genes have the name 'a.b'"),
        ({"a": {"b": 3, "c": (0, 1)}}, "gene 'a.b'"),
        (Unbounded({"a": 1.0}, scale={"b": 1.0}), "scale of Unbounded does not match"),
    ],
)
def test_a_faulty_space_is_refused_by_name(space, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build_space(space)
