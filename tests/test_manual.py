import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_every_page_is_linked():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8"))]
    targets = [(page.parent / (link.partition("#")[0] or page.name), link.partition("#")[2]) for page, link in links]
    assert [(path, place) for path, place in targets if not path.exists() or place and place not in anchors(path)] == []
    assert {path for path, _ in targets} >= set(PAGES[1:])
