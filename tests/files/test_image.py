import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from skimage import data

from torchslice.color import read_image, recolor, write_image
from torchslice.files.image import read_picture

RGB = data.astronaut()[:360:12, ::12].copy()
PHOTO = Image.fromarray(RGB)
DEEP = np.random.default_rng(0).integers(0, 65536, (9, 7, 4), dtype=np.uint16)
P3 = imagecodecs.cms_profile(
    "rgb",
    whitepoint=[0.3127, 0.329, 1],
    primaries=[0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1],
    gamma=2.2,
)


def read(path):
    return read_image(path).movedim(0, -1).numpy()


def assert_near(actual, expected, levels=0):
    np.testing.assert_allclose(actual, np.asarray(expected, dtype=float), rtol=0, atol=levels)


def encode_srgb(linear):
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


@pytest.mark.filterwarnings("error")
def test_a_deprecation_in_a_codec_refuses_no_picture(tmp_path, monkeypatch):
    original, calls = Image.Image.getexif, []

    def deprecated(image):
        calls.append(warnings.warn("this will be removed", DeprecationWarning, stacklevel=2))
        return original(image)

    PHOTO.save(tmp_path / "a.png")
    monkeypatch.setattr(Image.Image, "getexif", deprecated)
    assert_near(read(tmp_path / "a.png"), RGB)
    assert calls


@pytest.mark.filterwarnings("ignore:.*CMYK with no profile")
@pytest.mark.parametrize(
    ("suffix", "mode", "options"),
    [
        *[("png", mode, {}) for mode in ("1", "L", "LA", "P", "RGB", "RGBA")],
        ("png", "P", {"transparency": 3}),
        ("png", "L", {"transparency": 0}),
        ("png", "RGB", {"transparency": (0, 0, 0)}),
        *[("jpg", mode, {}) for mode in ("L", "RGB", "CMYK")],
        ("jpg", "RGB", {"progressive": True}),
        *[("tif", mode, {}) for mode in ("1", "L", "LA", "P", "RGB", "RGBA", "CMYK")],
        *[("tif", "RGB", {"compression": each}) for each in ("tiff_lzw", "packbits", "jpeg")],
        ("tif", "YCbCr", {"compression": "jpeg"}),
        ("tif", "1", {"compression": "group4"}),
        ("webp", "RGB", {}),
        ("webp", "RGBA", {"lossless": True}),
    ],
)
def test_each_encoding_recoloured_to_itself_is_what_pillow_shows(tmp_path, suffix, mode, options):
    image, path = PHOTO.convert(mode), tmp_path / f"photo.{suffix}"
    if mode.endswith("A"):
        image.putalpha(PHOTO.getchannel("G"))
    image.save(path, **options)
    with Image.open(path) as shown:
        expected = shown.convert("RGBA" if shown.has_transparency_data else "RGB")
    assert_near(recolor(read_image(path), read_image(path)).movedim(0, -1), expected, 1)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_every_bit(tmp_path, channels):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DEEP[..., :channels].copy()))
    layout = {1: [0, 0, 0], 2: [0, 0, 0, 1], 3: [0, 1, 2], 4: [0, 1, 2, 3]}[channels]
    assert_near(read(tmp_path / "a.png"), DEEP[..., layout])


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP, {"extrasamples": ["unassalpha"], "byteorder": ">"}, DEEP),
        (DEEP, {"extrasamples": ["unspecified"], "bigtiff": True}, DEEP[..., :3]),
        (DEEP[..., :3].transpose(2, 0, 1), {"planarconfig": "separate"}, DEEP[..., :3]),
        (DEEP[..., :3], {"tile": (16, 16), "compression": "lzw"}, DEEP[..., :3]),
        (DEEP[..., 0], {"photometric": "miniswhite"}, 65535 - DEEP[..., [0, 0, 0]]),
        (np.uint8([[[40, 20, 0, 51]]]), {"extrasamples": ["assocalpha"]}, [[[200, 100, 0, 51]]]),
        (np.uint16([[[0, 819, 4095]]]), {"bitspersample": 12}, [[[0, 13107, 65535]]]),
    ],
)
def test_tiff_layouts(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **{"photometric": "rgb"} | options)
    assert_near(read(tmp_path / "a.tif"), expected)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[0x0112] = orientation
    PHOTO.save(path, exif=exif, **({"compression": "tiff_lzw"} if suffix == "tif" else {}))
    with Image.open(path) as shown:
        assert_near(read(path), ImageOps.exif_transpose(shown))


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
def test_a_wide_profile_is_converted_as_pillow_does(tmp_path, suffix):
    (tmp_path / "p3.icc").write_bytes(P3)
    PHOTO.save(tmp_path / f"a.{suffix}", icc_profile=P3)
    with Image.open(tmp_path / f"a.{suffix}") as stored:
        srgb = ImageCms.createProfile("sRGB")
        expected = ImageCms.profileToProfile(stored, str(tmp_path / "p3.icc"), srgb)
    assert np.abs(np.asarray(expected, dtype=int) - RGB).max() > 10
    with pytest.warns(UserWarning, match="converted from its colour profile"):
        assert_near(read(tmp_path / f"a.{suffix}"), expected, 1)


@pytest.mark.filterwarnings("ignore:.*converted from")
@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk_goes_through_its_profile(tmp_path, suffix):
    # A press whose every ink is grey: each takes a fifth of the lightness.
    corners = [(255 - 51 * inks.bit_count(), 128, 128) for inks in range(16)]
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + (65536 * np.eye(3)).astype(">i4").tobytes()
    table += bytes(range(256)) * 4 + np.uint8(corners).tobytes() + bytes(range(256)) * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 2 << 24, b"prtrCMYKLab ", b"acsp")
    profile = header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
    inks = Image.new("CMYK", (16, 8))
    inks.paste((255, 0, 0, 0), (8, 0, 16, 8))
    inks.save(tmp_path / f"a.{suffix}", icc_profile=profile)
    paper, cyan = read(tmp_path / f"a.{suffix}")[0, ::8]
    assert_near(paper, 255, 1)
    assert_near(cyan, 198, 3)  # L* = 80


def test_a_linear_grey_profile_at_16_bits(tmp_path):
    profile = imagecodecs.cms_profile("gray", gamma=1.0)
    tifffile.imwrite(tmp_path / "a.tif", DEEP[..., 0], iccprofile=profile)
    expected = 65535 * encode_srgb(DEEP[..., [0, 0, 0]] / 65535)
    assert_near(read(tmp_path / "a.tif"), expected, 20)


@pytest.mark.filterwarnings("ignore:.*converted from")
@pytest.mark.parametrize(
    ("gamma", "expected"), [(100000, 255 * encode_srgb(RGB / 255)), (45455, RGB)]
)
def test_png_gamma(tmp_path, gamma, expected):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", gamma))
    PHOTO.save(tmp_path / "a.png", pnginfo=chunks)
    assert_near(read(tmp_path / "a.png"), expected, 1)


@pytest.mark.filterwarnings("error")
def test_an_srgb_profile_changes_nothing(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    PHOTO.save(tmp_path / "a.png", icc_profile=profile)
    assert_near(read(tmp_path / "a.png"), RGB)


@pytest.mark.parametrize("profile", [b"nonsense", P3[:150], imagecodecs.cms_profile("gray")])
def test_an_unusable_profile_is_ignored_aloud(tmp_path, profile):
    PHOTO.save(tmp_path / "a.png", icc_profile=profile)
    with pytest.warns(UserWarning, match="profile .* ignored"):
        assert_near(read(tmp_path / "a.png"), RGB)


@pytest.mark.parametrize("suffix", ["png", "webp", "tif"])
def test_further_frames_are_mentioned(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    PHOTO.save(path, save_all=True, append_images=[PHOTO.rotate(90)], lossless=True)
    with pytest.warns(UserWarning, match="only the first"):
        assert_near(read(path)[..., :3], RGB)


def test_the_content_decides_the_format_not_the_suffix(tmp_path):
    PHOTO.save(tmp_path / "a.JPG", "PNG")
    assert_near(read(tmp_path / "a.JPG"), RGB)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("kept", [0.03, 0.7])
def test_a_truncated_file_is_refused(tmp_path, suffix, kept):
    path = tmp_path / f"a.{suffix}"
    PHOTO.save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"a.{suffix} is damaged"):
        read_image(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: PHOTO.save(path, "GIF"), "not a JPEG, PNG, TIFF or WebP"),
        (lambda path: tifffile.imwrite(path, RGB[..., 0].astype("f4")), "float32 samples"),
        (lambda path: tifffile.imwrite(path, RGB, subfiletype=1), "camera raw"),
        (lambda path: tifffile.imwrite(path, RGB, photometric="cielab"), "CIELAB"),
    ],
)
def test_what_we_do_not_read_is_named(tmp_path, write, message):
    write(tmp_path / "a.tif")
    with pytest.raises(ValueError, match=message):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    PHOTO.save(path)
    raw = bytearray(path.read_bytes())
    if suffix == "png":
        raw[16:24] = struct.pack(">II", 60000, 60000)
        raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    elif suffix == "jpg":
        struct.pack_into(">HH", raw, raw.index(b"\xff\xc0") + 5, 60000, 60000)
    path.write_bytes(raw)
    if suffix == "tif":
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages.first.tags[tag].overwrite(60000)
    with pytest.raises(ValueError, match="limit of 250 megapixels"):
        read_image(path)


@pytest.mark.parametrize(("suffix", "decode"), [("png", "png_decode"), ("tif", "tiff_decode")])
def test_png_and_tiff_keep_depth_and_alpha(tmp_path, suffix, decode):
    path = tmp_path / f"a.{suffix}"
    write_image(path, DEEP.transpose(2, 0, 1))
    assert_near(getattr(imagecodecs, decode)(path.read_bytes()), DEEP)
    write_image(path, torch.tensor(DEEP / 65535).movedim(-1, 0))
    assert_near(read(path), DEEP)


def test_webp_keeps_alpha_and_tells_of_lost_depth(tmp_path):
    with pytest.warns(UserWarning, match="8 bits a channel, not 16"):
        write_image(tmp_path / "a.webp", DEEP.transpose(2, 0, 1))
    assert_near(read(tmp_path / "a.webp"), DEEP / 257, 0.5)


def test_jpeg_tells_of_lost_alpha_and_hides_what_was_hidden(tmp_path):
    with pytest.warns(UserWarning, match="JPEG has no alpha"):
        write_image(tmp_path / "a.jpg", torch.zeros(4, 8, 8))
    assert (read(tmp_path / "a.jpg") == 255).all()


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("a.bmp", (3, 2, 2), "must end in"),
        ("a.webp", (3, 1, 16384), "16,383 pixels a side"),
        ("a.png", (2, 3, 2, 2), "one image"),
    ],
)
def test_a_refused_write_leaves_nothing(tmp_path, name, shape, message):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, torch.zeros(shape))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
@pytest.mark.parametrize("clear", [0, 1])
def test_transparent_grey_of_any_depth(tmp_path, bits, clear):
    levels = [0, 1, 2**bits - 1, 1, 0, 0, 1, 0]
    row = int("".join(f"{level:0{bits}b}" for level in levels), 2).to_bytes(bits, "big")
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", 8, 1, bits, 0, 0, 0, 0),
        b"tRNS" + struct.pack(">H", clear),
        b"IDAT" + zlib.compress(b"\0" + row),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    alpha = read_picture(tmp_path / "a.png").pixels[0, :, 3]
    assert alpha.tolist() == [np.iinfo(alpha.dtype).max * (level != clear) for level in levels]
