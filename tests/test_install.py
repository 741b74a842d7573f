"""The wheel holds everything that rxd needs outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_has_every_file_and_runs_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "rxd", source / "rxd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    expected = {str(path.relative_to(source)) for path in (source / "rxd").rglob("*") if path.is_file()}
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
        wheel.extractall(site)

    def python(*words, stdin=""):
        # No folder can take compiled kernels, as on a read-only system with no cache.
        nowhere = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": os.devnull, "RXD_CACHE_DIR": os.devnull}
        command = [sys.executable, *words]
        return subprocess.run(
            command, input=stdin, cwd=tmp_path, env=nowhere, check=True, capture_output=True, text=True
        ).stdout

    (site / "rxd" / "__pycache__").touch()
    assert python("-c", "from rxd.compiler import jit; print(jit.cache_folder(), jit.__file__)").startswith(
        f"None {site}"
    )
    (tmp_path / "payloads").write_text("c0ffee\n")
    python("-m", "rxd", "synth", "frame.sigmf-meta", "--payloads", "payloads")
    assert json.loads(python("-m", "rxd", "replay", "frame.sigmf-meta", "--json"))["payload"] == "c0ffee"
