"""What AutoEnhance promises beyond the contract that all methods share."""

import pytest
import torch
from skimage.color import rgb2hsv
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks import auto_enhance as benchmark
from tests.scenes import decibels, photo, read, scene, underexposed

enhance, estimate = ll.functional.auto_enhance, ll.AutoEnhance().estimate


def backlit():
    """A dark wall on the left, a bright sky on the right."""
    image = torch.full((3, 96, 192), 0.8)
    image[..., :96] = 0.08
    return image


@pytest.mark.parametrize("name", ["chelsea", "coffee", "immunohistochemistry"])
def test_daylight_is_left_alone(name):
    day = photo(name, 2)
    assert decibels(enhance(day), day) > 40


@pytest.mark.parametrize("stops", [2, 4, 6])
def test_underexposure_is_undone(stops):
    day = photo("chelsea", 2)
    dark = underexposed(day, stops)
    result = enhance(dark)
    assert result.amax(0).mean().item() == pytest.approx(day.amax(0).mean().item(), abs=0.1)
    assert decibels(result, day) > decibels(dark, day) + 5


def test_denoising_helps_and_can_be_turned_off():
    day = photo("astronaut", 2)
    dark = underexposed(day, 6)
    noisy = enhance(dark, denoise=0)
    assert ll.metrics.ssim(enhance(dark), day) > ll.metrics.ssim(noisy, day) + 0.1
    assert_close(enhance(dark, denoise=torch.tensor(0.0)), noisy, atol=1e-4, rtol=0)
    assert_close(enhance(dark, noise=0.0), noisy, atol=1e-4, rtol=0)


def test_a_clean_textured_photo_is_smoothed_less_than_its_quietest_blocks_suggest():
    clean = photo("coffee", 3) / 3
    assert estimate(clean)["noise"] < 0.6 * ll.ops.estimate_noise(clean)
    noisy = clean + 0.03 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    assert_close(
        estimate(noisy + 0.1)["noise"],
        ll.ops.estimate_noise(noisy + 0.1).squeeze(),
        rtol=0.05,
        atol=0,
    )


def test_only_what_is_amplified_is_smoothed():
    grain = 0.01 * torch.randn(1, 96, 192, generator=torch.Generator().manual_seed(0))
    result = enhance(backlit() + grain, black=0.0)
    assert result[..., :80].std() < 0.01
    assert result[..., 112:].std() > 0.6 * enhance(backlit() + grain, denoise=0)[..., 112:].std()


def test_grain_near_white_does_not_clip():
    grain = torch.randn(3, 64, 64, generator=torch.Generator().manual_seed(0))
    bright = (torch.tensor([225, 150, 60])[:, None, None] + 15 * grain).clamp(0, 253).byte()
    assert enhance(bright, gain=8.0, noise=0.1).max() < 255


def test_backlight_is_lifted_without_halos():
    row = enhance(backlit())[0, 48]
    wall, sky = row[:96], row[96:]
    assert wall.min() > 3 * 0.08
    assert sky.max() < 0.88
    assert wall.max() - wall.min() < 6 / 255
    assert sky.max() - sky.min() < 6 / 255


def test_night_stays_night():
    dim = underexposed(photo("chelsea", 2), 6)
    night = dim.clone()
    for row in range(20, 150, 40):
        for column in range(10, 220, 30):
            night[:, row : row + 8, column : column + 10] = 0.9
    assert enhance(dim).median() > 0.35
    assert 1.5 * night.median() < enhance(night).median() < 0.7 * enhance(dim).median()


@pytest.mark.parametrize("gain", [2.0, 10.0, 50.0])
@pytest.mark.parametrize("highlights", [0.0, 1.0])
def test_a_ramp_keeps_its_order_and_its_ends(gain, highlights):
    ramp = torch.arange(256, dtype=torch.uint8).expand(3, 8, -1)
    row = enhance(ramp, gain=gain, highlights=highlights)[0, 4].int()
    assert row.diff().min() >= 0
    assert row[0] == 0
    assert row[-2] < row[-1] == 255


def test_gain_is_the_factor_on_the_darkest_tones():
    faint = torch.full((3, 8, 8), 1e-4)
    assert_close(enhance(faint, gain=7.0), 7 * faint, rtol=0.01, atol=0)
    image = scene(3, 20, 20)
    assert_close(enhance(image, gain=1.0), image)
    assert_close(enhance(image, gain=1.0, black=0.1, blocking=1.0), image)


def test_no_highlights_means_one_curve_for_the_whole_photo():
    image = scene(1, 40, 40)
    result = enhance(image, gain=6.0, black=0.0, highlights=0.0, denoise=0.0)
    assert result.flatten()[image.flatten().argsort()].diff().min() > -1e-6


@pytest.mark.parametrize("black", [16 / 255, 0.5])
@pytest.mark.parametrize("gain", [1.5, 8.0, 256.0])
def test_a_given_black_level_keeps_the_order_and_white(black, gain):
    ramp = torch.linspace(0, 1, 256).expand(3, 8, -1)
    row = enhance(ramp, gain=gain, black=black, highlights=0.0, denoise=0.0)[0, 4]
    assert row.diff().min() > -1e-5
    assert row[int(black * 255)] < 1.5 * black / gain
    assert row[-1] == pytest.approx(1)


def test_hue_is_kept():
    dark = scene(3, 32, 32, dtype=torch.float64) / 4
    before, after = (
        rgb2hsv(x.permute(1, 2, 0))[..., 0] for x in (dark, enhance(dark, denoise=0, black=0))
    )
    assert abs(after - before).max() < 1e-6


def test_given_estimates_leave_nothing_that_depends_on_the_whole_frame():
    """So that video does not flicker when something bright comes into view."""
    frame = underexposed(photo("coffee", 2), 4)
    lit = frame.clone()
    lit[..., :40] = 1
    shared = estimate(frame)
    assert_close(enhance(lit, **shared)[..., 150:], enhance(frame, **shared)[..., 150:])


@pytest.mark.parametrize(
    ("setting", "image", "measure"),
    [
        ("brightness", scene(3, 32, 32) / 4, torch.mean),
        ("shadows", backlit(), torch.min),
        ("highlights", backlit(), lambda x: -x.max()),
        ("saturation", scene(3, 32, 32) / 4, lambda x: x.std(0).mean()),
        ("denoise", scene(3, 32, 32) / 4, lambda x: -x.diff().abs().mean()),
    ],
)
def test_settings_do_what_they_say(setting, image, measure):
    less, usual, more = (measure(enhance(image, **{setting: value})) for value in (0.2, 0.5, 1.0))
    assert less < usual < more


def lit_street(sky):
    """A noisy, empty sky of that colour, in levels, over a lit strip of picture."""
    image = torch.tensor(sky)[:, None, None].repeat(1, 240, 300) / 255
    image[:, 170:] += photo("coffee", 2)[:, 60:130] ** 2 * 0.6
    grain = torch.randn(1, 240, 300, generator=torch.Generator().manual_seed(0))
    return (255 * image + grain).round().clamp(0, 255).byte()


@pytest.mark.parametrize("sky", [(3, 3, 3), (4, 5, 1), (15, 4, 15), (2, 6, 22), (34, 34, 34)])
def test_an_empty_sky_stays_dark_and_smooth_while_the_street_is_lifted(sky):
    night = lit_street(sky)
    result = enhance(night).float()
    assert result[:, :150].amax(0).mean() < 35
    assert result[:, :150].std((1, 2)).max() < 2
    assert result[:, 165].mean() < result[:, 80].mean() + 4  # No glow above the street.
    assert result[:, 170:].mean() > 1.2 * night[:, 170:].float().mean()
    assert (
        enhance(night, floor=0.0, black=0.0)[:, :150].float().mean() > result[:, :150].mean() + 10
    )


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0.8, 0.5)])
def test_the_darkest_tones_of_a_contrasty_scene_do_not_turn_to_fog(tint):
    """Without a black level and a floor, the gain alone holds them down."""
    dim = (3 + 60 * photo("astronaut", 2) ** 2) * torch.tensor(tint)[:, None, None]
    dim = dim.round().byte()
    result = enhance(dim, black=0.0, floor=0.0)
    assert 4 * dim.float().mean() < result.float().mean()
    assert benchmark.faults(dim, result)[0] < benchmark.FOGGY
    usual, more = (estimate(dim, black=0.0, brightness=x)["gain"] for x in (0.5, 0.75))
    assert more > 1.4 * usual


def test_compression_holds_the_gain_down_where_light_is_gathered_in_few_places():
    dim = (100 * photo("coffee", 1) ** 8).round().byte()
    plain, compressed = estimate(dim), estimate(benchmark.jpeg(dim, 40))
    assert plain["blocking"] < 0.1 < 0.9 < compressed["blocking"]
    assert compressed["gain"] < plain["gain"]


def test_noise_holds_the_gain_down_only_where_it_has_outlived_compression():
    hazy = 8 + 20 * photo("chelsea", 2)
    grain = 4 * torch.randn(hazy.shape[-2:], generator=torch.Generator().manual_seed(0))
    clean, noisy = (x.round().clamp(0, 255).byte() for x in (hazy, hazy + grain))
    gains = [estimate(x, black=0.0)["gain"] for x in (clean, noisy, benchmark.jpeg(noisy, 60))]
    assert gains[1] > 0.6 * gains[0]
    assert 2 < gains[2] < 0.4 * gains[0]


@pytest.mark.parametrize("given", [{"noise": 0.05}, {"blocking": 1.0}])
def test_what_the_denoiser_is_told_leaves_the_exposure(given):
    dark = underexposed(photo("astronaut", 2), 5)
    plain, told = estimate(dark), estimate(dark, **given)
    assert all(told[name] == plain[name] for name in ("gain", "black", "floor"))


def test_a_hazy_scene_without_black_is_not_held_down():
    hazy = (0.7 + 0.3 * photo("chelsea", 2)) * torch.tensor([0.03, 0.05, 0.08])[:, None, None]
    assert estimate(hazy)["gain"] > 15


def test_an_underexposed_room_has_no_floor():
    assert estimate(underexposed(photo("chelsea", 2), 7))["floor"] < 0.5 / 255


def test_max_gain_is_a_ceiling_on_the_estimate_and_can_be_learned():
    dark = underexposed(photo("chelsea", 6), 6)
    target = enhance(dark, max_gain=4.0)
    assert_close(target, enhance(dark, gain=4.0))
    assert_close(enhance(dark, max_gain=200.0), enhance(dark))
    assert estimate(dark, gain=9.0, max_gain=4.0)["gain"] == 9
    ceiling = torch.tensor(6.0, requires_grad=True)
    optimiser = torch.optim.Rprop([ceiling], lr=0.3)
    for _ in range(20):
        optimiser.zero_grad()
        (enhance(dark, max_gain=ceiling) - target).square().sum().backward()
        optimiser.step()
    assert ceiling.item() == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("light", [(1.3, 1, 0.55), (0.7, 1, 1.3), (0.8, 1, 0.8)])
def test_white_balance_finds_the_light_beside_a_coloured_wall_and_leaves_lamps_white(light):
    image = photo("astronaut", 2).mean(0).repeat(3, 1, 1) / 4
    image[:, :, :100] = torch.tensor([0.2, 0.05, 0.03])[:, None, None]
    image = image * torch.tensor(light)[:, None, None]
    image[:, :10, -10:] = 1
    found = estimate(image)
    assert (found["cast_red"], found["cast_blue"]) == pytest.approx(light[::2], rel=0.06)
    results = [enhance(image, white_balance=share) for share in (0.0, 0.5, 1.0)]
    full, half, none = (x[:, 20:, 120:].std(0).mean() for x in results)
    assert none < 0.15 * full
    assert 0.35 * full < half < 0.65 * full
    assert results[-1][:, 2:8, -8:-2].min() > 0.99


@pytest.mark.parametrize(
    "name", [*(f"exdark/0{n}.jpg" for n in (4373, 2368, 3293, 1063, 3418)), "lime/7.bmp"]
)
def test_real_blacks_stay_black(data, name):
    night = read(data / name)
    fog, mottle, _ = benchmark.faults(night, enhance(night))
    assert fog < benchmark.FOGGY
    assert mottle < benchmark.MOTTLED


def test_a_real_night_sky_stays_night(data):
    assert enhance(read(data / "dicm/27.jpg"))[:, :160].amax(0).median() < 60


def test_large_photos_have_no_seams():
    """Without gradients they are computed in bands of rows, and with gradients whole."""
    dark = underexposed(photo("coffee").repeat(1, 2, 2)[:, :701, :1001], 5)
    assert_close(enhance(dark), enhance(dark.clone().requires_grad_()))


@pytest.mark.slow
def test_three_cameras(data):
    least = {"`lol-eval`": (18.9, 0.795), "`lsrw-eval`": (18.9, 0.6), "`sice-eval`": (21.9, 0.83)}
    scores = {name: list(map(float, figures)) for name, *figures in benchmark.paired(data)}
    for name, (psnr, ssim, *look) in scores.items():
        assert psnr >= least[name][0]
        assert ssim >= least[name][1]
        assert all(0.8 <= ratio <= 1.2 for ratio in look)
    assert sum(psnr for psnr, *_ in scores.values()) / 3 >= 20.0


def test_real_short_exposures(data):
    psnr, ssim = [], []
    for path in sorted((data / "lol-eval/low").iterdir()):
        result, reference = enhance(read(path)), read(data / "lol-eval/high" / path.name)
        psnr.append(decibels(result, reference))
        ssim.append(ll.metrics.ssim(result, reference).item())
    assert sum(psnr) / len(psnr) > 18.9
    assert sum(ssim) / len(ssim) > 0.795


@pytest.mark.parametrize("name", ["dicm/27.jpg", "dicm/36.jpg", "lime/9.bmp", "mef/Cave.png"])
def test_real_night_and_backlit_photos(data, name):
    image = (read(data / name) / 255).requires_grad_()
    result = enhance(image)
    before, after = image.amax(0), result.amax(0)
    assert after[before < 0.2].mean() > 1.8 * before[before < 0.2].mean()
    assert ((after > 254.5 / 255) & (before < 1)).float().mean() < 0.001
    weights = torch.randn(result.shape, generator=torch.Generator().manual_seed(0))
    (gradient,) = torch.autograd.grad(result, image, weights)
    assert gradient.abs().max() < 10 * estimate(image)["gain"]
