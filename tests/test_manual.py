"""Every example in the manual prints what the manual shows, and every link leads somewhere."""

import re
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"
OPTIMISED = {"README.md", "tutorial.md", "filters.md", "studies.md", "own-filter.md"}


def with_marks(path):
    """The quick set has the README's example. The pages of most use compile as a user's do."""
    marks = [pytest.mark.slow] * (path.name != "README.md")
    marks += [pytest.mark.optimised] * (path.name in OPTIMISED)
    return pytest.param(path, marks=marks, id=path.name)


@pytest.mark.parametrize("page", [with_marks(p) for p in PAGES if EXAMPLE.search(p.read_text())])
def test_examples_print_what_the_manual_shows(page, as_a_new_user, capsys):
    namespace, wrong = {"__name__": "__main__"}, []
    for example, shown in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), namespace)
        if not shows(shown, printed := capsys.readouterr().out):
            wrong.append(f"{example}\nprints\n{printed}")
    assert not wrong, "\n".join(wrong)


def shows(shown, printed):
    """``...`` stands for anything. A last digit may be one off, unless it is the only one."""
    pieces, printed = (
        re.split(NUMBER, "".join(f" {x}" for x in shown.split())),
        " " + " ".join(printed.split()),
    )
    words = (
        re.escape(x.strip()).replace(r"\.\.\.", ".*?").replace(r"\ ", " ?") for x in pieces[::2]
    )
    found = re.fullmatch(" ?" + f" ?{NUMBER} ?".join(words), printed)

    def agrees(stated, value):
        unit = 10.0 ** Decimal(stated).as_tuple().exponent
        return abs(float(stated) - float(value)) <= (1.01 * unit if len(stated) > 1 else 0.5)

    return bool(found) and all(map(agrees, pieces[1::2], found.groups()))


@pytest.mark.parametrize(
    "shown", ["", "x=[0.52 3] ok", "x=[0.50 4] ok", "x=[0.50 3] no", "x=[0.50] ok"]
)
def test_a_falsified_output_fails(shown):
    assert shows("x=[0.50 3] ...", "x=[ 0.4987  3. ]\nok\n") and not shows(
        shown, "x=[0.4987 3.] ok"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_map_of_the_paper_names_real_tests():
    named = re.findall(
        r"`([\w/]+/test_\w+\.py)::(\w+)`", (ROOT / "docs" / "paper.md").read_text("utf-8")
    )
    assert named
    for file, test in named:
        assert f"def {test}(" in (ROOT / "tests" / file).read_text("utf-8"), test
