"""Copy the claims table and small versions of the figures into docs/."""

import re
from pathlib import Path

from PIL import Image

from experiments.common import Study, launch

DOCS = Path(__file__).parent.parent / "docs"


def main(study: Study) -> None:
    if study.quick:
        raise SystemExit("Quick results are not for the docs.")
    page = DOCS / "reproduction.md"
    table = (study.folder / "claims.md").read_text(encoding="utf-8")
    text = re.sub(
        r"(<!-- claims -->\n).*(<!-- end -->)",
        lambda m: m[1] + table + m[2],
        page.read_text(encoding="utf-8"),
        flags=re.S,
    )
    page.write_text(text, encoding="utf-8")
    for figure in study.folder.glob("*.png"):
        Image.open(figure).convert("RGB").quantize(128, dither=Image.Dither.NONE).save(
            DOCS / "images" / figure.name, optimize=True
        )


if __name__ == "__main__":
    launch(main)
