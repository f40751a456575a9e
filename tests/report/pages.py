"""Read HTML as a reader would see it."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes = [], []
        #: The pieces of text in each section, by its id.
        self.sections = {"top": []}
        self._pieces, self._in_style = self.sections["top"], False
        self.feed(html)

    @property
    def text(self):
        return " ".join(piece for pieces in self.sections.values() for piece in pieces)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs
        self._in_style = tag == "style"
        if tag == "section":
            self._pieces = self.sections.setdefault(dict(attrs)["id"], [])

    def handle_data(self, data):
        if data.strip() and not self._in_style:
            self._pieces.append(" ".join(data.split()))


def number(text):
    return float(text.replace("−", "-").replace(",", ""))


def report_of(result, folder):
    result.write(folder / "run")
    return (folder / "run" / "report.html").read_text(encoding="utf-8")
