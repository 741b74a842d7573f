"""Disassembles the kernels in a cache, and checks that vector code stayed vector code.

python -m tests.deploy.machine_code neon|sse CACHE_FOLDER
"""

import pickletools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from llvmlite import binding

# For each instruction set: its disassembler, and its arithmetic on whole registers of floats.
TARGETS = {
    "neon": ("aarch64-linux-gnu-objdump", r"\tf(?:add|sub|mul|ml[as])\tv\d+\.4s"),
    "sse": ("x86_64-linux-gnu-objdump", r"\t(?:add|sub|mul)ps .*%xmm"),
}
# The same arithmetic in LLVM's portable code, on vectors as wide as those of `rxd.dsp.simd`.
PORTABLE = r"= f(?:add|sub|mul) [a-z ]*<(?:8|16) x float>"


def embedded(path, magic):
    """The bytes in a cached kernel's pickle that start with `magic`."""
    values = (value for _, value, _ in pickletools.genops(path.read_bytes()))
    return next(value for value in values if isinstance(value, bytes) and value.startswith(magic))


def disassembly(path, objdump):
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(embedded(path, b"\x7fELF"))
        return subprocess.run([objdump, "-d", file.name], check=True, capture_output=True, text=True).stdout


def main(target, cache):
    objdump, arithmetic = TARGETS[target]
    counts = {}
    for path in sorted(Path(cache).rglob("*.nbc")):
        if re.search(PORTABLE, str(binding.parse_bitcode(embedded(path, b"BC\xc0\xde")))):
            counts[path] = len(re.findall(arithmetic, disassembly(path, objdump)))
            print(f"{counts[path]:6} {path.stem}")
    scalar = [path.stem for path, count in counts.items() if not count]
    if scalar or not counts:
        raise SystemExit(f"no {target} arithmetic in {', '.join(scalar) or 'the cache'}")
    print(f"all {len(counts)} vector kernels are {target} code")


if __name__ == "__main__":
    main(*sys.argv[1:])
