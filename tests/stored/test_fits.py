"""Fits and a checkpoint that release 0.5.0 stored open whole."""

import pickle
import shutil

import numpy as np
import pytest

import jaxga
from tests.stored import fits
from tests.support import ROOT

FILES = ROOT / "tests" / "fixtures" / "fits-0.5"


def opened(form):
    if form == "pickle":
        return pickle.loads((FILES / "fits.pickle").read_bytes())
    return jaxga.load(FILES / "decays.npz", model=fits.decay), jaxga.load(FILES / "diodes.npz")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["npz", "pickle"])
def test_fits_keep_their_words_and_can_be_worked_on(form, tmp_path):
    decays, diodes = opened(form)
    assert decays.status.tolist() == ["ok", "ok", "poor fit", "failed"]
    assert "pattern" in decays.notes[1][0] and "94% off" in decays.message[2]
    assert decays.message[3] == "no usable points" and decays.labels["die"].tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(decays[0].predict(fits.T), fits.CURVES[0], atol=0.015)

    assert "floor" in diodes.notes[0][0] and diodes.to_spice().count(".model") == 2
    low, high = diodes.interval(method="profile")
    np.testing.assert_allclose([low["n"], high["n"]], [[1.3961, 1.3987], [1.4014, 1.4009]], 1e-4)

    decays.save(tmp_path / "again.npz")
    again = jaxga.load(tmp_path / "again.npz")
    np.testing.assert_array_equal(again.values, decays.values)
    assert again.notes == decays.notes and again.message.tolist() == decays.message.tolist()


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(FILES / "checkpoint.npz", tmp_path)
    resumed, fresh = fits.run(checkpoint=path), fits.run()
    assert resumed.success.all()
    np.testing.assert_allclose(resumed.values, fresh.values, 1e-7)
    with pytest.raises(ValueError, match="another fit"):
        fits.run(checkpoint=path, seed=1)
