"""Received pictures side by side, each with its code and its errors."""

from collections.abc import Sequence

from PIL import Image, ImageDraw, ImageFont

from farlink.files import PathLike, atomic_write
from farlink.harness.sending import Delivery

_MARGIN = 16  # pixels
_CAPTION_HEIGHT = 48  # pixels


def save_contact_sheet(results: Sequence[Delivery], path: PathLike, columns: int, zoom: tuple[int, int]) -> None:
    """Save the received pictures as a captioned grid, in PNG. Each pixel is enlarged to `zoom` (width, height)."""
    pictures = [image.convert("RGB") for result in results if (image := result.image)]
    width, height = pictures[0].width * zoom[0], pictures[0].height * zoom[1]
    cell_width = width + _MARGIN
    cell_height = height + _CAPTION_HEIGHT + _MARGIN
    rows = -(-len(results) // columns)
    sheet = Image.new("RGB", (columns * cell_width + _MARGIN, rows * cell_height + _MARGIN // 2), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (result, picture) in enumerate(zip(results, pictures, strict=True)):
        row, column = divmod(index, columns)
        x = _MARGIN + column * cell_width
        y = _MARGIN + row * cell_height
        sheet.paste(picture.resize((width, height), Image.Resampling.NEAREST), (x, y))
        draw.text((x, y + height + 6), result.code, "#111827", ImageFont.load_default(17))
        caption = f"rate {result.rate:.2f}, {result.counts.bit_errors:,} bits wrong"
        draw.text((x, y + height + 28), caption, "#4b5563", ImageFont.load_default(13))
    with atomic_write(path) as stream:
        sheet.save(stream, "PNG", optimize=True)
