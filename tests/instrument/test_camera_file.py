import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elvesjax.errors import UsageError
from elvesjax.instrument.camera import BlurSpot, Calibration
from elvesjax.instrument.camera_data import camera_from_data, camera_to_data
from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.instrument.readout import Adc
from tests.brute_force import MINI_EUSO_OPTICS

OWN = """
frame_length = 1.0
focal_length = 300
orbit = 500
psf = 0.2
tilt = [5, -2]
sensitivity = [[1, 2], [2, 2], [4, 2], [2, 2]]
dead_pixels = [[3, 1]]
[grid]
shape = [4, 2]
pixel = 3
tube_pixels = 2
tube_pitch = 10
[adc]
gain = 2.5
"""


def camera_of(folder, text, encoding="utf-8"):
    (folder / "mine.toml").write_bytes(text.encode(encoding))
    return load_camera(folder / "mine.toml")


def sight_lines(camera):
    outline = np.array([[0, 0], [1, 1], [1, -1], [-1, -1], [-1, 1]]) / 2
    u, v = np.moveaxis(camera.centres[:, :, None] + outline * camera.widths[:, :, None], -1, 0)
    angles = np.stack([np.arctan(np.hypot(u, v) / camera.focal_length), np.arctan2(-v, -u)], -1)
    return np.c_[np.indices(camera.shape).reshape(2, -1).T, angles.reshape(-1, 10)]


def test_presets_are_found_by_name():
    assert load_camera("Mini-EUSO") is load_camera(MINI_EUSO) is MINI_EUSO
    np.testing.assert_allclose(MINI_EUSO.centres[:, 0, 0], MINI_EUSO_OPTICS.centres, atol=1e-9)
    with pytest.raises(UsageError, match="Did you mean 'mini-euso'"):
        load_camera("minieuso")
    with pytest.raises(UsageError, match="cannot read the camera file"):
        load_camera("absent.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_describes_a_whole_camera(tmp_path, encoding):
    camera = camera_of(tmp_path, OWN.replace("\n", "\r\n"), encoding)
    assert (camera.name, camera.tilt, camera.readout) == ("mine", (5, -2), Adc(gain=2.5))
    assert camera.centres[:, 0].tolist() == [[-6.5, -1.5], [-3.5, -1.5], [3.5, -1.5], [6.5, -1.5]]
    assert camera.sensitivity.tolist() == [[0.5, 1], [1, 1], [2, 1], [1, 0]]


def test_a_camera_survives_being_stored(tmp_path):
    camera = camera_of(tmp_path, OWN)
    description, arrays = camera_to_data(camera)
    stored = camera_from_data(json.loads(json.dumps(description)), arrays)
    np.testing.assert_equal(vars(stored), vars(camera))


def test_a_preset_keeps_its_name_until_its_design_changes(tmp_path):
    worn = camera_of(tmp_path, 'base = "tus"\ndead_pixels = [[0, 1]]')
    assert (worn.name, worn.sensitivity.sum(), TUS.sensitivity.sum()) == ("tus", 255, 256)
    assert camera_of(tmp_path, 'base = "tus"\nfocal_length = 900').name == "mine"


@pytest.mark.parametrize("columns", [4, 12])
def test_sight_lines_in_any_order_give_back_the_pixels(tmp_path, columns):
    table = np.random.default_rng(0).permutation(sight_lines(MINI_EUSO))
    np.savetxt(tmp_path / "lines.csv", table[:, :columns], delimiter=",")
    camera = camera_of(tmp_path, 'base = "mini-euso"\nsight_lines = "lines.csv"')
    np.testing.assert_allclose(camera.centres, MINI_EUSO.centres, atol=1e-6)
    np.testing.assert_allclose(camera.widths, 2.88, atol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda table: table[1:], "255 rows are not one for each"),
        (lambda table: table[:, :5], "5 columns"),
        (lambda table: np.c_[table[:, :2], np.degrees(table[:, 2:])], "radians"),
        (lambda table: np.c_[table[:, :4], np.tile(table[:, 2:4], 4)], "no area"),
    ],
)
def test_a_bad_table_of_sight_lines_is_explained(tmp_path, damage, message):
    np.save(tmp_path / "lines.npy", damage(sight_lines(TUS)))
    with pytest.raises(UsageError, match=f"`sight_lines`.*{message}"):
        camera_of(tmp_path, 'base = "tus"\nsight_lines = "lines.npy"')


def test_a_tabulated_blur_gives_back_its_spots(tmp_path):
    u, v = np.meshgrid(*[np.linspace(-4, 4, 81)] * 2, indexing="ij")
    spots = [BlurSpot(0.7, 0, 0, 0.3), BlurSpot(0.3, 0.8, -0.4, 0.6)]
    image = sum(
        w * np.exp(-((u - a) ** 2 + (v - b) ** 2) / 2 / s**2) / s**2 for w, a, b, s in spots
    )
    np.savetxt(tmp_path / "psf.txt", image)
    camera = camera_of(tmp_path, 'base = "mini-euso"\n[blur]\ntable = "psf.txt"\nstep = 0.1')
    fitted = np.array(sorted(camera.blur, reverse=True)) * [1, *[camera.psf] * 3]
    np.testing.assert_allclose(fitted, spots, atol=0.01)


def test_a_gaussian_profile_is_the_gaussian_blur(tmp_path):
    profile = [[angle, np.exp(-2 * angle**2).item()] for angle in np.linspace(0, 3, 91).tolist()]
    camera = camera_of(tmp_path, f'base = "mini-euso"\n[blur]\nprofile = {profile}')
    assert camera.psf == pytest.approx(0.5, rel=0.002)
    np.testing.assert_allclose(camera.blur, [BlurSpot()], atol=0.002)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("focal_length", "focal_lenght", "unknown key 'focal_lenght'. Did you mean 'focal_length'"),
        ("pixel =", "pixle =", "unknown key 'grid.pixle'"),
        ("orbit = 500", "", "`orbit` is missing"),
        ("orbit = 500", "orbit = 500000", "`orbit` is 500000"),
        ("psf = 0.2", 'psf = "wide"', "`psf` is 'wide'"),
        ("[4, 2]\npixel", "[6, 2]\npixel", "`sensitivity`.*6 × 2 values, not 4 × 2"),
        ("[[3, 1]]", "[[3, 2]]", "`dead_pixels`"),
        ("tube_pitch = 10", "tube_pitch = 5", "`grid.tube_pitch`"),
        ("gain = 2.5", "gain = -1", "`adc.gain`"),
        ("[adc]", "[counter]\n[adc]", "`counter` or `adc`, not both"),
        ("[5, -2]", "[58, 58]", "limb"),
        ("orbit = 500", "orbit = ", "not valid TOML"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, old, new, message):
    with pytest.raises(UsageError, match=message):
        camera_of(tmp_path, OWN.replace(old, new))


VALUES = st.recursive(
    st.sampled_from(
        ["0", "-1", "2", "1e308", "nan", "inf", "true", '"x"', '""', "{}", "2020-01-01"]
    ),
    lambda inner: st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]"),
    max_leaves=6,
)
KEYS = "name tilt psf grid blur adc counter.block sensitivity dead_pixels sight_lines blur.profile"


@settings(max_examples=300, derandomize=True, deadline=None)
@given(key=st.sampled_from(KEYS.split()), value=VALUES)
def test_any_value_gives_a_camera_or_names_its_key(tmp_path_factory, key, value):
    try:
        camera = camera_of(tmp_path_factory.getbasetemp(), f'base = "tus"\n{key} = {value}')
    except UsageError as error:
        assert f"`{key}" in str(error)
    else:
        assert np.isfinite([*camera.centres.flat, *camera.sensitivity.flat, camera.psf]).all()


def test_a_calibration_is_read_inherited_and_stored(tmp_path):
    (tmp_path / "mine.toml").write_text('base = "tus"\norbit = 480\n[calibration]\ntilt_sd = 0.2')
    (tmp_path / "later.toml").write_text('base = "mine.toml"\n[calibration]\nclock_offset = -59.5')
    camera = load_camera(tmp_path / "later.toml")
    assert (camera.name, camera.orbit) == ("tus", 480)
    assert camera.calibration == Calibration(tilt_sd=0.2, clock_offset=-59.5)
    assert camera_from_data(*camera_to_data(camera)).calibration == camera.calibration


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('base = "tus"\n[calibration]\ntilt_sd = -1', "calibration.tilt_sd"),
        ('base = "tus"\n[calibration]\nclock = 1', "calibration.clock_sd"),
        ('base = "camera.toml"', "circle"),
    ],
)
def test_a_bad_calibration_or_base_is_named(text, cause, tmp_path):
    (tmp_path / "camera.toml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        load_camera(tmp_path / "camera.toml")
