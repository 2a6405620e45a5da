"""One module deletes, and it takes only what melfront made."""

import ast
import os
import pickle

import pytest

from melfront.deleting import NotOurs, Scratch, Stored, by_name, delete, move, write_whole
from tests.helpers import ROOT, link

METHODS = {"unlink", "rmdir", "rmtree", "removedirs", "rename", "renames"}  # of a path, or of any module
FUNCTIONS = {"os.remove", "os.replace", "os.truncate", "shutil.move", "tempfile"}


def deletions(source):
    """The lines that could delete a file, or rename one over another."""
    nodes, modules = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            modules |= {alias.asname or alias.name: alias.name for alias in node.names}
    for node in nodes:
        if isinstance(node, ast.Import):
            names = {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = {name for alias in node.names for name in (node.module, alias.name, f"{node.module}.{alias.name}")}
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            names = {node.attr, f"{modules.get(owner, owner)}.{node.attr}"}
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "replace":
            is_of_path = len(node.args) == 1 and not node.keywords and not isinstance(node.args[0], ast.Starred)
            names = {"os.replace"} if is_of_path else set()
        else:
            continue
        if names & (METHODS | FUNCTIONS):
            yield node.lineno


def test_no_other_code_deletes():
    paths = (ROOT / "melfront").rglob("*.py")
    found = {path.relative_to(ROOT).as_posix(): sorted(deletions(path.read_text("utf-8"))) for path in paths}
    assert found.pop("melfront/deleting.py")
    assert not {name: lines for name, lines in found.items() if lines}, "use melfront.deleting"


def test_the_search_knows_deleting_from_its_namesakes():
    deleting = [
        "path.unlink()", "map(os.remove, paths)", "import os as system; system.remove(path)", "from os import remove",
        "from shutil import rmtree as clear", "shutil.move(a, b)", "from tempfile import TemporaryDirectory",
        "import tempfile", "partial.replace(path)", "os.replace(a, b)", "Path(a).rename(b)", "folder.rmdir()",
    ]  # fmt: skip
    harmless = ["items.remove(one)", "text.replace('a', 'b')", "dataclasses.replace(plan, hop=1)", "shutil.which('cc')"]
    assert [source for source in deleting + harmless if list(deletions(source))] == deleting


@pytest.fixture
def home(tmp_path):
    """An output folder with a user's file in it and another beside it. Both must outlast the test."""
    (out := tmp_path / "out").mkdir()
    theirs = [tmp_path / "theirs", out / "notes"]
    for path in theirs:
        path.write_text("the only copy")
    link(out / "up", tmp_path)
    link(out / "link", theirs[0])
    yield out
    assert [path.read_text() for path in theirs] == ["the only copy"] * 2


@pytest.mark.parametrize("kind", [str, os.fsencode, lambda path: path])
def test_a_bare_path_is_refused(kind, home):
    with pytest.raises(TypeError, match="only melfront's own files"):
        delete(kind(home / "notes"))
    with pytest.raises(TypeError, match="only melfront's own files"):
        move(kind(home / "notes"), Stored(home, "new", by_name))
    with pytest.raises(AttributeError):
        Scratch(home).path = home / "notes"


@pytest.mark.parametrize("name", ["../theirs", "x/../../theirs", "{}/theirs", "up/theirs", "up/out/notes", "", "."])
def test_a_name_that_leaves_the_folder_is_refused(name, home):
    file = Stored(home, name.format(home.parent), by_name)
    with pytest.raises(NotOurs):
        delete(file)
    with pytest.raises(NotOurs):
        write_whole(file, b"features")
    assert sorted(os.listdir(home)) == ["link", "notes", "up"]


def test_a_file_must_pass_its_test(home):
    def is_ours(path):
        return os.path.getsize(path) == 4

    with pytest.raises(NotOurs, match="did not write") as refusal:
        delete(Stored(home, "notes", is_ours))
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)
    with pytest.raises(NotOurs, match="did not write"):
        write_whole(Stored(home, "notes", is_ours), b"ours")
    for content in (b"ours", b"anew"):
        write_whole(own := Stored(home, "own", is_ours), content)
        assert (home / "own").read_bytes() == content
    for _ in range(2):
        delete(own)
        assert not (home / "own").exists()


def test_links_and_folders_are_not_gone_through(home):
    with pytest.raises(NotOurs, match="link"):
        delete(Stored(home, "link", by_name))
    with pytest.raises(OSError, match="not empty"):
        delete(Stored(home.parent, "out", by_name))
    write_whole(Stored(home, "link", by_name), b"ours")
    with Scratch(home) as scratch:
        scratch.path.mkdir()
        link(scratch.path / "up", home.parent)
    assert not scratch.path.exists()
