"""The cache of compiled kernels follows everything that they are built from."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import lqinfer

PACKAGE = Path(lqinfer.__file__).parent
SCRIPT = """
from lqinfer.compiled.random import _fill, keyed_exponentials
print(keyed_exponentials(1, [2], 1)[0, 0], len(_fill.stats.cache_hits))
"""


def test_a_change_to_a_helper_in_another_file_is_compiled(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "lqinfer", ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    before, hits = run()
    assert hits == "0" and run() == [before, "1"]
    helper = tmp_path / "lqinfer" / "compiled" / "intrinsics.py"
    source, status = helper.read_text(), helper.stat()
    helper.write_text(source.replace("builder.fadd(product", "builder.fsub(product"))
    os.utime(helper, ns=(status.st_atime_ns, status.st_mtime_ns))
    after, hits = run()
    assert after != before and hits == "0"


def test_kernels_are_built_from_their_own_folder_alone():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if path.parent == PACKAGE / "compiled":
            others = re.findall(r"from (lqinfer\.(?!compiled)\S+) import", source)
            assert set(others) <= {"lqinfer.support.types"}, path
        else:
            assert not re.search(r"^\s*(@\w*kernel|@inlined|(import|from) numba)\b", source, re.M)
