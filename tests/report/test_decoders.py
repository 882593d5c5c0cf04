"""The paper's decoders, on the expected signal from the brute-force integral."""

import numpy as np
import pytest
from scipy.signal import find_peaks

from elvesjax import ElvesError, decoders
from tests.brute_force import C
from tests.example_results import CENTRAL, UPRIGHT, made_up_result, model_recording


@pytest.mark.parametrize("radius", [22.5, 62.5])
def test_the_radius_histogram_has_both_rings_on_their_hyperbolas(radius):
    # A wide blur would push the two maxima apart.
    histogram = decoders.radius_histogram(model_recording(CENTRAL._replace(psf=0.3)))
    assert histogram.dims == ("Te", "Re") and np.diff(histogram["Re"]) == pytest.approx(5)
    curve = histogram.sel(Re=radius, method="nearest").fillna(0).values
    rings = histogram["Te"].values[find_peaks(curve, prominence=0.03 * curve.max())[0]]
    expected = CENTRAL.t0 + np.hypot(radius, 85) / C + np.array([-20, 30])
    assert rings == pytest.approx(expected, abs=4)


def test_a_horizontal_dipole_is_brightest_across_its_axis():
    light = decoders.azimuth_histogram(model_recording()).sum("Te")
    assert len(light) == 36
    harmonic = np.sum(light.values * np.exp(2j * np.deg2rad(light["Phie"].values)))
    assert np.angle(harmonic, deg=True) / 2 % 180 == pytest.approx(120, abs=4)


def test_the_correction_keeps_gaps_from_looking_like_physics():
    def ripple(corrected):
        histogram = decoders.azimuth_histogram(model_recording(UPRIGHT), corrected=corrected)
        light = histogram.max("Te").values
        return np.std(light - np.roll(light, 1)) / light.mean()

    assert ripple(True) < 0.04 and ripple(False) > 3 * ripple(True)


def test_a_result_decodes_as_data_model_and_residual():
    result = made_up_result()
    data, model, residual = (
        decoders.light_curves(result, [(25, 25), (35, 3)], part=part)
        for part in ("data", "model", "residual")
    )
    np.testing.assert_allclose(model[1], result.model[:, 35, 3], atol=1e-5)
    np.testing.assert_allclose(data - model, residual, atol=1e-4)
    assert decoders.projection(result).dims == ("Te", "x", "y")


def test_a_pixel_outside_the_camera_is_refused():
    with pytest.raises(ElvesError, match="47, 47"):
        decoders.light_curves(model_recording(), [(48, 0)])
