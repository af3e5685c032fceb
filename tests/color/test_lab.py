import pytest
import torch
from skimage.color import rgb2lab

from torchslice.color import lab_to_rgb, rgb_to_lab


def test_agrees_with_scikit_image():
    rgb = torch.rand(40, 50, 3, dtype=torch.float64) ** 2
    torch.testing.assert_close(rgb_to_lab(rgb), torch.tensor(rgb2lab(rgb)), atol=0.02, rtol=0)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-5), (torch.float64, 1e-7)])
def test_round_trip_even_under_autocast(dtype, error):
    rgb = torch.rand(5000, 3, dtype=dtype) ** 2
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(lab_to_rgb(rgb_to_lab(rgb)), rgb, atol=error, rtol=0)


def test_colours_out_of_gamut_are_clipped():
    rgb = lab_to_rgb(torch.tensor([[120.0, 0, 0], [-5, 0, 0]]))
    assert rgb.tolist() == [[1, 1, 1], [0, 0, 0]]


def test_gradient_is_finite_at_black():
    black = torch.zeros(3, requires_grad=True)
    lab_to_rgb(rgb_to_lab(black)).sum().backward()
    assert black.grad.isfinite().all()


@pytest.mark.parametrize(
    ("colors", "message"),
    [(torch.zeros(3, 4, 4), "channels last"), (torch.zeros(3, dtype=torch.uint8), "255")],
)
def test_bad_colours_are_refused(colors, message):
    with pytest.raises(ValueError, match=message):
        rgb_to_lab(colors)
