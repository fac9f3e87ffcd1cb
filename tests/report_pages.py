"""Small simulated surveys, and a reader of the pages that are written about them."""

import base64
import io
from dataclasses import dataclass, field
from html.parser import HTMLParser

import numpy as np
import pandas as pd

AWKWARD = ["<b>x</b>", "</script><img src=x>", "\"a\" & 'b'", "007", "1e5", "=1+1", "{{ 7*7 }}", "שלום"]


def survey(areas="abcd", sizes=(40, 30, 20, 2)):
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(
        {"area": np.array(list(areas), dtype=object)[codes], "old": np.arange(len(codes)) % 2}
    )
    frame["y"] = 10 + np.sin(3 * codes) + frame["old"] + rng.normal(size=len(codes))
    return frame.assign(w=rng.uniform(1, 2, len(codes)))


def census(areas="abcde"):
    frame = pd.DataFrame({"area": np.repeat(list(areas), 2), "old": [0, 1] * len(areas)})
    return frame.assign(n=40.0 * np.arange(1, len(frame) + 1) ** 2)


def squares(names):
    """A row of squares, as GeoJSON."""

    def square(x):
        return {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]]}

    features = [{"properties": {"name": name}, "geometry": square(x)} for x, name in enumerate(names)]
    return {"type": "FeatureCollection", "features": [{"type": "Feature", **own} for own in features]}


@dataclass
class Element:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)

    def all(self, tag=None, **attributes):
        found = []
        for child in self.children:
            if isinstance(child, Element):
                if tag in (None, child.tag) and attributes.items() <= child.attributes.items():
                    found.append(child)
                found += child.all(tag, **attributes)
        return found

    def __getitem__(self, name):
        (found,) = self.all(id=name)
        return found

    @property
    def text(self):
        return " ".join(self._raw().split())

    def _raw(self):
        return "".join(own if isinstance(own, str) else own._raw() for own in self.children)

    @property
    def rows(self):
        """The cells of the tables' bodies, but for drawings."""
        rows = [row for body in self.all("tbody") for row in body.all("tr")]
        return [
            [cell.text for cell in row.children if cell.attributes.get("class") != "drawing"] for row in rows
        ]

    @property
    def csv_text(self):
        (link,) = self.all("a", download="estimates.csv")
        return base64.b64decode(link.attributes["href"].partition(",")[2]).decode("utf-8-sig")

    @property
    def csv(self):
        return pd.read_csv(io.StringIO(self.csv_text), dtype={"area": str})


class _Reader(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("", {})]

    def handle_starttag(self, tag, attributes):
        self.open[-1].children.append(element := Element(tag, dict(attributes)))
        if tag not in ("meta", "link", "input"):
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def read_page(path):
    reader = _Reader()
    reader.feed(path.read_text(encoding="utf-8"))
    (root,) = reader.open
    return root
