import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga import operators as ops
from jaxga.goset import GAP, gaoptimize, gapdefault, reportplot
from jaxga.goset.parameters import DEFAULTS
from tests.support import ROOT


def test_the_manuals_defaults_are_gosets():
    expected = jaxga.GOSET(migration=ops.Migration(0, 0), random_search=ops.RandomSearch(size=10))
    assert gapdefault().algorithm() == expected
    assert GAP(mc_alg=6).algorithm().crossover == ops.Switching()


NUMBERED = {
    "dc_alg": 4,
    "dc_spc": 2,
    "sc_alg": 6,
    "sl_alg": 2,
    "dt_alg": 4,
    "mc_alg": 6,
    "gr_alg": 2,
}


@pytest.mark.parametrize(("field", "last"), NUMBERED.items())
def test_each_numbered_choice_is_a_different_algorithm(field, last):
    assert len({GAP(**{field: number}).algorithm() for number in range(1, last + 1)}) == last


def test_every_algorithm_field_has_an_effect():
    contexts = [
        {},
        {"dc_alg": 1, "sc_alg": 2, "dt_alg": 3, "mc_alg": 6},
        {"dc_alg": 2, "sc_alg": 5},
        {"sc_alg": 6},
    ]
    for name, value in DEFAULTS.items():
        is_number = isinstance(value, int | float) and name not in NUMBERED
        if is_number and name[:2] in ("dc", "sc", "sl", "dt", "mc", "mt", "mg", "el", "rs"):
            other = (
                0
                if name.endswith("act")
                else value + 1
                if isinstance(value, int)
                else value / 2 or 0.1
            )
            assert any(
                GAP(**c).algorithm() != GAP(**c, **{name: other}).algorithm() for c in contexts
            ), name


def test_the_docs_map_every_field():
    page = (ROOT / "docs" / "goset.md").read_text()
    assert [name for name in DEFAULTS if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"fp_nngen": 5}, "unknown GAP field 'fp_nngen'. Did you mean 'fp_ngen'"),
        ({"pe_act": 1}, "not supported.*workers="),
        ({"mc_alg": 7}, "GAP.mc_alg must be one of 1, 2"),
        ({"mt_ptgm": 2}, "GAP.mt_ptgm must be between 0 and 1"),
        ({"sl_alg": 3}, "GAP.sl_cah must be a function"),
        ({"gd_type": [2]}, "GAP.gd_type has 1 entries"),
        ({"fp_nobj": 2}, "fp_nobj is 2, but the fitness has 1"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises((AttributeError, ValueError), match=message):
        gaoptimize(jnp.sum, GAP(gd_min=[0, 0], gd_max=[1, 1], **fields))


def test_the_first_tutorial_line_by_line(capsys):
    def banana(x):
        return 1 / (0.001 + 100 * (x[1] - x[0] ** 2) ** 2 + 5 * (1 - x[0]) ** 2)

    gap, seen = gapdefault(), []
    gap.fp_ngen, gap.op_style, gap.rp_gbr = 200, 0, 50
    gap.gd_min, gap.gd_max, gap.gd_type, gap.gd_cid = [-2, -1], [2, 3], [2, 2], [1, 1]
    gap.rp_crh = lambda result, gap: seen.append(int(result.nit))
    result = gaoptimize(banana, gap)
    np.testing.assert_allclose(result.x, 1, atol=0.01)
    assert result.nfev == pytest.approx(12687, rel=0.1)
    assert seen == [0, 50, 100, 150, 200]
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.split()[:6] == [
        "generation",
        "200",
        "evaluations",
        str(result.nfev),
        "best",
        f"{result.fun:.6g}",
    ]
    assert reportplot(result, gap, Figure()).axes[1].get_yscale() == "log"


def test_columns_supplementary_data_and_custom_handles():
    def fitness(x, age, mfit, region, data):
        assert x.shape[0] == 3 and age.shape == region.shape == mfit.shape[1:] == x.shape[1:]
        return -jnp.stack([x[0] + data * x[1], 1 - x[0] + x[2]]) * region

    def anyone(key, region, size, age, mfit, fit):
        assert mfit.shape == (2, len(age))
        return jax.random.permutation(key, len(fit))[:size]

    gap = GAP(
        2, gd_min=[0, 0, 0], gd_max=[1, 1, 3], gd_type=[2, 2, 1], ev_bev=1, ev_ssd=1, rp_lvl=-1
    )
    gap.sl_alg, gap.sl_cah, gap.dt_alg, gap.dt_cah = 3, anyone, 5, anyone
    gap.op_list, gap.pp_list, gap.pp_sign, gap.pp_axis = [], [1, 2], [-1, -1], [0, 1.25, 0, 1.25]
    result = gaoptimize(fitness, gap, 2.0)
    assert np.median(result.fun.sum(axis=1)) == pytest.approx(-1, abs=0.02)
    figure = reportplot(result, gap, Figure())
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlim() == (0, -1.25)
