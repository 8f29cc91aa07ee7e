"""Run the README and the guide, and save the figure that each image link follows.

Run it in the folder that has nhanes.csv.
"""

import re
from pathlib import Path
from typing import Any

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
HEIGHT, WIDTH_PER_PANEL, MARGIN = 3.6, 3.6, 2.4  # inches

for page in DOCS.parent / "README.md", DOCS / "guide.md":
    namespace: dict[str, Any] = {}
    pattern = r"```python\n(.*?)```|!\[.*?\]\((.*?)\)"
    for code, image in re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, namespace)
        if image:
            figure = pyplot.gcf()
            figure.set_size_inches(MARGIN + WIDTH_PER_PANEL * len(figure.axes), HEIGHT)
            figure.savefig(page.parent / image, dpi=120)
            pyplot.close("all")
