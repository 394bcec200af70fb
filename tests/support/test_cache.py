import os
import sys
from unittest import mock

import platformdirs
import pytest
from jax._src.compilation_cache import compress_executable

from lgmm_ppl.posterior.arviz_compat import _arviz
from lgmm_ppl.support.cache import prepare

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="permissions are not in the mode")


def test_a_new_folder_is_private_and_one_that_cannot_be_made_is_not_used(tmp_path):
    assert prepare(tmp_path / "new") and (tmp_path / "new").stat().st_mode & 0o777 == 0o700
    (tmp_path / "file").touch()
    assert not prepare(tmp_path / "file") and not prepare(tmp_path / "file" / "below")


@pytest.mark.parametrize(
    ("mode", "inner", "is_used"), [(0o777, "", False), (0o1777, "", False), (0o777, "a", False), (0o1777, "a", True)]
)
def test_a_folder_that_others_can_change_is_named_and_not_used(tmp_path, capsys, mode, inner, is_used):
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(mode)
    assert prepare(shared / inner) == is_used
    assert (str(shared) in capsys.readouterr().err) != is_used


def test_damaged_entries_are_removed_and_nothing_else(tmp_path):
    whole, cut, empty = (tmp_path / f"jit_f-{digit * 64}-cache" for digit in "abc")
    for entry in (whole, cut, empty, other := tmp_path / "my-cache"):
        entry.write_bytes(compress_executable(bytes(range(256)) * 9))
    assert prepare(tmp_path) and cut.exists()
    for entry, size in ((cut, 100), (empty, 0), (other, 5)):
        os.truncate(entry, size)
    assert prepare(tmp_path)
    assert [entry.exists() for entry in (whole, cut, empty, other)] == [True, False, False, True]


def test_arviz_is_imported_without_a_cache_folder(tmp_path, monkeypatch):
    """The stand-in does what ArviZ 0.23.4 does when it is imported, and is quicker."""
    (tmp_path / "arviz.py").write_text(
        "import os\nfrom platformdirs import user_cache_dir\nos.makedirs(user_cache_dir('arviz'), exist_ok=True)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda name: str(tmp_path / "arviz.py" / name))
    with mock.patch.dict(sys.modules):
        sys.modules.pop("arviz", None)
        assert _arviz().__file__ == str(tmp_path / "arviz.py")
