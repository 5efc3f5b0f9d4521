"""Installed fonts for the scripts that Matplotlib's own font lacks."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from matplotlib import font_manager, get_data_path, rcParams
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_USUAL = Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
_CJK = 0x2E80  # where the blocks of Chinese, Japanese and Korean start
_PLAIN = ("regular", "book", "normal", "roman", "medium")


@contextmanager
def fonts_for(figure: Figure) -> Iterator[str]:
    """Let the figure be drawn with fallback fonts. Gives the characters that no font has."""
    texts = figure.findobj(Text)
    # A tick gets its text only when it is asked for.
    texts += [tick for axes in figure.axes for tick in axes.get_yticklabels()]
    wanted = {sign for text in texts for sign in text.get_text() if sign.isprintable()}
    lacking, families = wanted - _covered(FT2Font(str(_USUAL)), wanted), []
    fonts = _installed(lacking) if lacking else {}
    while found := {path: signs & lacking for path, signs in fonts.items() if signs & lacking}:
        best = max(found, key=lambda path: len(found[path]))
        with suppress(OSError, RuntimeError):  # such as one of bitmaps alone
            font_manager.fontManager.addfont(best)
            families.append(FT2Font(best).family_name)
            lacking -= found[best]
        del fonts[best]
    for text in texts if families else ():
        text.set_fontfamily([*rcParams["font.family"], *families])
    log = logging.getLogger(font_manager.__name__)
    level = log.level
    log.setLevel(logging.ERROR)  # a fallback need not have the weight that was asked for
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
            yield "".join(sorted(lacking))
    finally:
        log.setLevel(level)


def how_to_get(lacking: str) -> str:
    package = "fonts-noto-cjk" if max(lacking) >= chr(_CJK) else "fonts-noto-core"
    return (
        f"no installed font has {' '.join(lacking[:8])}, so the figure shows boxes. Install a Noto "
        f"font of that script (on Debian, apt install {package}), or put one in ~/.fonts."
    )


def _covered(font: FT2Font, signs: set[str]) -> set[str]:
    return {sign for sign in signs if font.get_char_index(ord(sign))}


def _installed(signs: set[str]) -> dict[str, set[str]]:
    """Which of these each font has, the plain sans-serif ones first.

    Matplotlib's own list is as old as its cache, so the folders are read again.
    """
    found = []
    for path in font_manager.findSystemFonts():
        with suppress(OSError, RuntimeError):
            font = FT2Font(path)
            odd = font.style_name.lower() not in _PLAIN, "sans" not in font.family_name.lower()
            found.append((odd, path, _covered(font, signs)))
    return {path: covered for _, path, covered in sorted(found)}
