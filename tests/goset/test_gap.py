import io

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


SMALL_RUN = {
    "gd_min": [0, 0, 0],
    "gd_max": [1, 1, 9],
    "gd_type": [2, 2, 1],
    "fp_nobj": 2,
    "fp_ngen": 30,
    "fp_ipop": 20,
    "fp_npop": 20,
    "rp_lvl": -1,
}
# The choices under which some fields apply, and another value for each of those fields.
EFFECTS = [
    (
        {"mg_nreg": 2, "mg_tmig": 2, "mg_pmig": 0.2, "rs_fea": 0.9, "rs_fgs": 0, "rs_frp": 0.5},
        {name: 0.4 for name in DEFAULTS if name.startswith("mt_")}
        | {"dc_dc": 0.5, "mc_pp": 0.3, "mc_fc": 0.5, "mc_ec": 9, "mg_tmig": 5, "mg_pmig": 0.6}
        | {"el_fgs": 0.6, "el_fpe": 0.1, "rs_fgs": 0.7, "rs_srp": 0.1, "rs_sap": 0.4}
        | {"rs_frp": 0.1, "rs_fea": 0.3, "rs_fps": 0.4, "dc_nt": 2, "ev_are": 1, "fp_obj": 1},
    ),
    (
        {"dc_alg": 1, "sc_alg": 2, "dt_alg": 3, "mc_alg": 6, "rs_fps": 0},
        {"dc_mnt": 0.09, "dc_mxt": 0.9, "sc_kln": 1.2, "mc_gac": 7, "dt_nts": 2, "sl_nts": 2},
    ),
    (
        {"dc_alg": 2, "sc_alg": 5, "rs_fps": 0},
        {"dc_mnb": 0.1, "dc_mxb": 5, "sc_cst": 0.2, "dc_ntr": 1, "el_act": 0},
    ),
    ({"sc_alg": 6, "sl_alg": 1, "rs_fps": 0}, {"sc_kmxq": 2, "sc_kmnq": 0.9, "dc_act": 0}),
]


def two_goals(x):
    return -(x[0] ** 2) - x[1] - x[2], -((x[0] - 1) ** 2) - x[1] - x[2]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("choices", "changes"), EFFECTS)
def test_each_field_changes_the_run(choices, changes):
    def course(**change):
        often = {name: 0.1 for name in changes if name.startswith("mt_p")}
        result = gaoptimize(two_goals, GAP(**SMALL_RUN | choices | often | change), host=False)
        return result.nfev, result.statistics.mean.tolist()

    usual = course()
    assert [name for name, value in changes.items() if course(**{name: value}) == usual] == []


def test_each_field_changes_the_report():
    result = gaoptimize(two_goals, GAP(**SMALL_RUN | EFFECTS[3][0]))
    changes = {"op_list": [2], "op_style": 0, "op_sign": -1, "dp_type": 1, "dp_np": 5, "dp_res": 4}
    changes |= {"pp_list": [2, 1], "pp_style": 0, "pp_sign": -1, "pp_axis": [-2, 0, -2, 0]}
    changes |= dict.fromkeys(["pp_xl", "pp_yl", "pp_title"], "other")

    def picture(**change):
        gap, file = GAP(**SMALL_RUN | {"pp_list": [1, 2]} | change), io.BytesIO()
        reportplot(result, gap, Figure(dpi=40)).savefig(file, format="raw")
        return file.getvalue()

    usual = picture()
    assert [name for name, value in changes.items() if picture(**{name: value}) == usual] == []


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


@pytest.mark.slow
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
